//! datafusion-cli's flags, and the limit on nesting.

use crate::common::*;

#[test]
fn the_shell_takes_the_flags_of_datafusion_cli() {
    let folder = Folder::new();
    folder.write("data/numbers.csv", "n\n1\n2\n");
    folder.write(
        "data/start.sql",
        "CREATE VIEW numbers AS SELECT * FROM 'numbers.csv';",
    );
    let sum = [
        "--data-path",
        "data",
        "--rc",
        "start.sql",
        "--color",
        "--format",
        "csv",
        "-c",
    ];
    assert_eq!(
        folder.sieve(&[&sum[..], &["SELECT sum(n) AS s FROM numbers"]].concat()),
        "s\n3\n"
    );
    folder.sieve_fails(
        &["-p", "missing", "-c", "SELECT 1"],
        "cannot enter --data-path",
    );

    let setting = "SHOW datafusion.execution.batch_size";
    assert_contains(&folder.sieve(&["--batch-size", "77", "-c", setting]), "77");
    folder.sieve_fails(&["-b", "0", "-c", setting], "--batch-size");

    let hoard = "SELECT array_agg(value) FROM generate_series(1, 3000000)";
    let small = ["-m", "4M", "-c", hoard];
    folder.sieve_fails(
        &[&small[..], &["--top-memory-consumers", "2"]].concat(),
        "top memory consumers",
    );
    folder.sieve_fails(&[&small[..], &["--mem-pool-type", "fair"]].concat(), "fair");
    let sort = "COPY (SELECT value FROM generate_series(1, 3000000) ORDER BY value % 9973) TO 'sorted.arrow'";
    let spilling = [
        "-m",
        "24M",
        "--threads",
        "1",
        "--disk-limit",
        "1K",
        "-c",
        sort,
    ];
    folder.sieve_fails(&spilling, "disk space");
}

#[test]
fn a_long_chain_is_refused_and_a_long_list_is_not() {
    let folder = Folder::new();
    let chain = |term: &str, joint: &str, count: usize| vec![term; count].join(joint);
    let run =
        |sql: String| folder.command(&["--format", "csv", "-f", &folder.write("long.sql", sql)]);
    let table = "FROM (VALUES (1)) t(x)";
    for sql in [
        format!("SELECT {} {table}", chain("x", " + ", 100_000)),
        format!(
            "SELECT {} {table}",
            chain("CASE WHEN x = 1 THEN 1 END", " + ", 100_000)
        ),
        format!(
            "SELECT 1 {table} WHERE {}",
            chain("(x = 1)", " OR ", 100_000)
        ),
        format!("SELECT x{} {table}", chain("::INT", "", 100_000)),
        format!("SELECT 1 FROM {}", chain("t", ", ", 100_000)),
        chain("SELECT 1, 2", " UNION ALL ", 100_000),
    ] {
        assert_contains(&fail(&mut run(sql)), "nested more than 4096 deep");
    }
    for (sql, answer) in [
        (
            format!(
                "SELECT x AS n {table} WHERE {}",
                Vec::from_iter((0..1000).map(|n| format!("x * 2 > {n}"))).join(" OR ")
            ),
            "1",
        ),
        (
            format!("SELECT {} AS n {table}", chain("x", " + ", 1000)),
            "1000",
        ),
        (
            format!(
                "SELECT x AS n {table} WHERE x IN ({}, 1)",
                chain("-2 + 1", ", ", 2000)
            ),
            "1",
        ),
    ] {
        assert_eq!(succeed(&mut run(sql)), format!("n\n{answer}\n"));
    }
}
