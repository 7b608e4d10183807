//! Kills, full disks, damaged files and concurrent writers.

use std::process::{Command, Stdio};
use std::time::Instant;

use futures::TryStreamExt;
use rand::Rng;

use crate::common::*;

const ROWS: usize = 6000;

/// A folder with `in.parquet` and `t.lance`, which have the same rows.
fn folder() -> Folder {
    let folder = Folder::new();
    write_parquet(folder.path("in.parquet"), &batch(&rows(1, ROWS, 32), 0));
    folder.sieve(&["-c", "COPY (SELECT * FROM 'in.parquet') TO 't.lance'"]);
    folder
}

/// Runs the command once to time it, and then kills it at random moments of that time.
fn kill_repeatedly(folder: &Folder, arguments: &[&str], check: impl Fn()) {
    let (mut random, started) = (seeded(0), Instant::now());
    let scratch = Folder::new();
    folder.sieve(arguments);
    let whole = started.elapsed();
    check();
    for _ in 0..5 {
        let mut command = folder.command(arguments);
        let mut child = command
            .env("TMPDIR", scratch.0.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(whole.mul_f64(random.random_range(0.2..1.0)));
        child.kill().unwrap();
        child.wait().unwrap();
        check();
    }
}

#[test]
fn a_killed_write_leaves_the_dataset_whole() {
    let folder = folder();
    let count = "SELECT count(DISTINCT id), count(*) % 6000, count(*) > 0 FROM 't.lance' WHERE v IS NULL OR v[1] < 99";
    for sql in [
        "INSERT INTO 't.lance' SELECT * FROM 'in.parquet'",
        "COPY (SELECT * FROM 'in.parquet') TO 't.lance'",
    ] {
        kill_repeatedly(&folder, &["-c", sql], || {
            assert_eq!(folder.select(count), "6000,0,true")
        });
    }
    let search = "SELECT count(*) FROM vector_search('t.lance', v, 0.9, 10, 'exact')";
    let expected = folder.select(search);
    let rebuild = "DROP INDEX IF EXISTS v_idx ON 't.lance'; CREATE INDEX ON 't.lance' (v)";
    kill_repeatedly(&folder, &["-c", rebuild], || {
        assert_eq!(folder.select(search), expected)
    });
}

#[test]
fn a_killed_copy_or_dedup_leaves_a_whole_file_or_none() {
    let folder = folder();
    let whole_or_absent = |rows: String| {
        if folder.names().contains(&"out.parquet".to_owned()) {
            assert_eq!(
                folder.select("SELECT count(id) FROM 'out.parquet' WHERE id >= 0"),
                rows
            );
            std::fs::remove_file(folder.path("out.parquet")).unwrap();
        }
    };
    let kept = folder.select("SELECT count(*) FROM deduplicate('in.parquet', v, 0.9) WHERE keep");
    kill_repeatedly(
        &folder,
        &["dedup", "in.parquet", "--tau", "0.9", "-o", "out.parquet"],
        || {
            whole_or_absent(kept.clone());
            assert_eq!(folder.names(), ["in.parquet", "t.lance"]);
        },
    );
    kill_repeatedly(
        &folder,
        &["-c", "COPY (SELECT * FROM 't.lance') TO 'out.parquet'"],
        || whole_or_absent(ROWS.to_string()),
    );
}

#[test]
fn an_interrupt_removes_the_scratch_files() {
    let (folder, scratch) = (folder(), Folder::new());
    let endless = "SELECT count(*) FROM vector_search('in.parquet', (SELECT array_repeat(value, 32) FROM range(1000000000)), 0.9)";
    let mut command = folder.command(&[
        "-c",
        "SET datafusion.runtime.memory_limit = '1500K'",
        "-c",
        endless,
    ]);
    let mut child = command
        .env("TMPDIR", scratch.0.path())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let has_spilled = |pid: u32| {
        let mut files = std::fs::read_dir(format!("/proc/{pid}/fd"))
            .into_iter()
            .flatten()
            .flatten();
        files.any(|file| {
            file.path()
                .read_link()
                .is_ok_and(|target| target.starts_with(scratch.0.path()))
        })
    };
    while cfg!(target_os = "linux") && !has_spilled(child.id()) {
        assert!(
            child.try_wait().unwrap().is_none(),
            "it ended before it spilled"
        );
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    succeed(Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]));
    assert!(!child.wait().unwrap().success());
    assert_eq!(scratch.names(), [""; 0]);
}

#[test]
fn a_full_disk_is_an_error_that_loses_nothing() {
    let folder = folder();
    // With the signal ignored, a write past the size limit fails as one to a full disk does.
    let cramped = |arguments: &[&str]| {
        let mut shell = Command::new("sh");
        shell.args([
            "-c",
            "trap '' XFSZ; ulimit -f 100; exec \"$@\"",
            "sh",
            env!("CARGO_BIN_EXE_sieve"),
        ]);
        fail(shell.args(arguments).current_dir(folder.0.path()))
    };
    assert_contains(
        &cramped(&["dedup", "in.parquet", "--tau", "0.9", "-o", "out.parquet"]),
        "cannot write 'out.parquet'",
    );
    assert_contains(
        &cramped(&["dedup", "in.parquet", "--tau", "0.9", "-m", "1500K"]),
        "cannot spill to",
    );
    assert_contains(
        &cramped(&["dedup", "in.parquet", "--tau", "0.9", "-o", "out.lance"]),
        "too large",
    );
    assert_contains(
        &cramped(&["-c", "INSERT INTO 't.lance' SELECT * FROM 'in.parquet'"]),
        "t.lance",
    );
    assert_contains(
        &cramped(&["-c", "CREATE INDEX ON 't.lance' (v)"]),
        "too large",
    );
    assert_eq!(folder.names(), ["in.parquet", "t.lance"]);
    assert_eq!(
        folder.select("SELECT count(*), min(type) FROM 't.lance', index_stats('t.lance')"),
        "6000,transient"
    );
}

#[tokio::test]
async fn an_error_of_lance_has_no_source_path() {
    let (folder, ctx) = (folder(), session());
    folder.sieve(&["-c", "CREATE INDEX ON 't.lance' (v)"]);
    let table = folder.path("t.lance");
    let check = async |sql: String, cause: &str| {
        let error = try_cells(&ctx, &sql).await.expect_err(&sql);
        for text in [error.to_string(), format!("{error:?}")] {
            assert_contains(&text, cause);
            assert!(!text.contains(".rs"), "{text}");
        }
    };

    // Lance fails while it opens a table, opens an index, and streams rows.
    let old = format!(
        "CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION '{table}' OPTIONS ('version' '99')"
    );
    check(old, "99.manifest").await;
    std::fs::remove_dir_all(folder.path("t.lance/_indices")).unwrap();
    let search = format!("SELECT * FROM vector_search('{table}', v, 0.9)");
    check(search, "index.idx").await;
    std::fs::remove_dir_all(folder.path("t.lance/data")).unwrap();
    check(format!("SELECT * FROM '{table}'"), "t.lance/data").await;
}

#[tokio::test]
async fn a_wrong_length_in_a_manifest_is_an_error() {
    let (folder, ctx) = (folder(), session());
    for entry in std::fs::read_dir(folder.path("t.lance/_versions")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|own| own == "manifest") {
            let mut bytes = std::fs::read(&path).unwrap();
            bytes[..4].fill(7);
            std::fs::write(&path, bytes).unwrap();
        }
    }
    let sql = format!("SELECT * FROM '{}'", folder.path("t.lance"));
    let error = try_cells(&ctx, &sql).await.expect_err(&sql);
    assert_contains(&error.to_string(), "manifest in _versions is damaged");
}

#[test]
fn a_damaged_file_is_an_error_that_names_it() {
    let folder = folder();
    folder.sieve(&["-c", "CREATE INDEX ON 't.lance' (v)"]);
    for (pattern, table) in [
        ("in.parquet", "in.parquet"),
        ("t.lance/data/*", "t.lance"),
        ("t.lance/_indices/*/index.idx", "t.lance"),
        ("t.lance/_indices/*/auxiliary.idx", "t.lance"),
    ] {
        let path = glob::glob(&folder.path(pattern))
            .unwrap()
            .next()
            .unwrap()
            .unwrap();
        let whole = std::fs::read(&path).unwrap();
        let overwritten = |range: std::ops::Range<usize>| {
            [
                &whole[..range.start],
                &vec![0xAB; range.len()],
                &whole[range.end..],
            ]
            .concat()
        };
        let mut damages = vec![
            whole[..whole.len() / 2].to_vec(),
            overwritten(whole.len() - 200..whole.len() - 8),
        ];
        damages.extend((table == "in.parquet").then(|| overwritten(4..40)));
        // An index is named by its folder.
        let name = if pattern.ends_with(".idx") {
            path.parent().unwrap()
        } else {
            &path
        }
        .file_name()
        .unwrap();
        for damaged in damages {
            std::fs::write(&path, damaged).unwrap();
            let sql = format!("SELECT max(match_id) FROM vector_search('{table}', v, 0.9)");
            folder.sieve_fails(&["-c", &sql], name.to_str().unwrap());
        }
        std::fs::write(&path, whole).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_sees_one_version_while_a_writer_commits() {
    let (folder, ctx) = (folder(), session());
    lines(
        &ctx,
        &format!(
            "CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION '{}'",
            folder.path("t.lance")
        ),
    )
    .await;
    lines(&ctx, "CREATE INDEX ON t (v)").await;
    let sql = "SELECT query_id, match_id FROM vector_search(t, v, 0.9, 3, 'exact')";
    let expected = sorted_lines(
        &session(),
        &sql.replace("(t,", &format!("('{}',", folder.path("in.parquet"))),
    )
    .await;
    let mut stream = ctx.sql(sql).await.unwrap().execute_stream().await.unwrap();
    let mut batches = Vec::new();
    let mut writer = lance::Dataset::open(&folder.path("t.lance")).await.unwrap();
    for step in 0.. {
        writer.delete(&format!("id % 10 = {step}")).await.unwrap();
        let Some(batch) = stream.try_next().await.unwrap() else {
            break;
        };
        batches.push(batch);
    }
    let mut found: Vec<String> = cells(&batches).iter().map(|row| row.join(" ")).collect();
    found.sort();
    assert_same(&found, &expected, "while deleting");
    assert!(lines(&ctx, sql).await.len() < expected.len());
}
