//! The shell.

use crate::common::*;

#[test]
fn prints_each_format_and_nothing_else_on_standard_output() {
    let (folder, sql) = (Folder::new(), "SELECT 1 AS a, 'x,\"y' AS b");
    assert_eq!(
        folder.sieve(&["--format", "csv", "-c", sql]),
        "a,b\n1,\"x,\"\"y\"\n"
    );
    assert_eq!(
        folder.sieve(&["--format", "json", "-c", sql]),
        "[{\"a\":1,\"b\":\"x,\\\"y\"}]\n"
    );
    assert_eq!(
        folder.sieve(&["--format", "json", "-c", "SELECT 1 WHERE false"]),
        "[]\n"
    );
    assert_eq!(folder.select("SELECT [0.5, NULL]"), "\"[0.5, null]\"");
    assert_contains(&folder.sieve(&["-c", sql]), "| 1 | x,\"y |");
    assert_eq!(
        folder.select("SELECT * FROM range(20000)").lines().count(),
        20_000
    );
    assert!(
        folder
            .command(&["-q", "-c", sql])
            .output()
            .unwrap()
            .stderr
            .is_empty()
    );
    assert_contains(&folder.sieve(&["completions", "bash"]), "--memory-limit");
}

#[test]
fn a_failed_statement_ends_the_run_with_a_failure() {
    let folder = Folder::new();
    folder.write("script.sql", "\u{feff}-- a; comment\r\nSELECT 1;\r\nSELECT * FROM missing;\r\nCOPY (SELECT 1) TO 'after.csv';");
    folder.sieve_fails(&["-f", "script.sql"], "missing");
    folder.sieve_fails(
        &["-c", "SELECT 1 / 0", "-c", "COPY (SELECT 1) TO 'after.csv'"],
        "Divide by zero",
    );
    assert_eq!(folder.names(), ["script.sql"]);
    folder.sieve_fails(&["-f", "absent.sql"], "cannot read absent.sql");
    folder.sieve_fails(
        &["--memory-limit", "lots", "-c", "SELECT 1"],
        "such as 512M",
    );
    folder.sieve_fails(&["--threads", "0", "-c", "SELECT 1"], "--threads");
}

#[test]
fn files_are_tables_and_flags_set_the_limits() {
    let (folder, rows) = (Folder::new(), rows(1, 300, 8));
    write_parquet(folder.path("Docs.parquet"), &batch(&rows, 0));
    folder.sieve(&[
        "-c",
        "COPY (SELECT * FROM 'Docs.parquet') TO 'docs.lance'; CREATE INDEX ON 'docs.lance' (v)",
    ]);
    for table in ["'Docs.parquet'", "'docs.lance'"] {
        let count = folder.select(&format!(
            "SELECT count(*) FROM vector_search({table}, v, 0.9)"
        ));
        assert_eq!(count, brute_force(&rows, None, 0.9, 10).len().to_string());
    }
    assert_contains(
        &folder.sieve(&[
            "--threads",
            "5",
            "-c",
            "SHOW datafusion.execution.target_partitions",
        ]),
        "| 5 ",
    );
    let search = "SELECT count(*) FROM vector_search('Docs.parquet', v, 0.9)";
    folder.sieve_fails(
        &["--memory-limit", "1K", "-c", search],
        "raise --memory-limit",
    );
}

#[test]
fn a_dialect_applies_to_the_rest_of_its_script() {
    let folder = Folder::new();
    let mysql = "SET datafusion.sql_parser.dialect = /* é; */ 'MySQL';";
    assert_eq!(
        folder.select(&format!("{mysql} SELECT 'it\\'s' AS a")),
        "it's"
    );
    folder.sieve_fails(
        &["-c", &format!("\n{mysql}\n  SELEC 1")],
        "Line: 3, Column: 3",
    );
}

#[test]
fn a_functions_argument_is_not_named_as_a_flag() {
    let sql = "SELECT to_vector('abc', 'utf8')";
    Folder::new().sieve_fails(&["-c", sql], "`encoding` must be one of");
}

#[test]
fn a_closed_standard_stream_is_no_panic() {
    let folder = Folder::new();
    let closed = || std::io::pipe().unwrap().1;
    let status = |command: &mut std::process::Command| command.status().unwrap().code().unwrap();
    let warns = "SELECT a <=> a FROM (VALUES ('x')) t(a); COPY (SELECT 1) TO 'after.csv'";
    for (arguments, expected) in [
        (&["-c", warns][..], 0),
        (&["-c", "SELECT 1 / 0"], 1),
        (&["dedup", "missing.parquet", "--tau", "0.9"], 1),
        (&["completions", "bash"], 0),
        (&["--help"], 0),
        (&["--no-such-flag"], 2),
    ] {
        let mut command = folder.command(arguments);
        command.stdout(std::process::Stdio::null()).stderr(closed());
        assert_eq!(status(&mut command), expected, "{arguments:?}");
        command.stdout(closed());
        assert_eq!(status(&mut command), expected, "{arguments:?}");
    }
    assert_eq!(folder.names(), ["after.csv"]);
}
