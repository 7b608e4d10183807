//! An executor that is killed or terminated during any stage costs no row, and repeats none.
//! `SIEVE_LONG_TESTS=1` tries both signals at more moments of each stage.

use std::fs::File;

use crate::common::*;

/// The number of tasks in each stage. Each executor runs one at a time.
const TASKS: usize = 8;

/// Writes `count` rows as the files of the folder `t`, so that several tasks read them.
fn table(count: usize, dimension: usize) -> Folder {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("t")).unwrap();
    for (at, part) in rows(7, count, dimension).chunks(count / 4).enumerate() {
        let path = folder.path(&format!("t/{at}.parquet"));
        write_parquet(path, &batch(part, (at * count / 4) as i64));
    }
    folder
}

/// Runs `sql` once for each way of losing an executor in each of `stages`, which are the operators
/// whose tasks the executors log. Every run must print what one process does.
fn assert_survives(folder: &Folder, sql: &str, stages: &[&str]) {
    let script = format!("SET sieve.tasks = {TASKS}; {sql}");
    let arguments = ["-q", "--threads", "4", "--format", "csv", "-c", &script];
    let expected = folder.sieve(&arguments);
    let mut cluster = Cluster::start(1);
    let mut interrupted = 0;
    for (stage, signal, finished_tasks) in losses(stages) {
        let case = format!("SIG{signal} after {finished_tasks} of {stage}");
        let victim = cluster.add_executor();
        let mut command = folder.command(&[&["--cluster", &cluster.url], &arguments[..]].concat());
        let output = File::create(folder.path("out.csv")).unwrap();
        let mut client = command.stdout(output).spawn().unwrap();
        let mut has_ended = || client.try_wait().unwrap().is_some();
        let logged = format!("{stage} ");
        wait_until(&case, || {
            cluster.log(victim).matches(&logged).count() >= finished_tasks || has_ended()
        });
        interrupted += usize::from(!has_ended());
        cluster.signal(victim, signal);
        wait_until("the statement ends", has_ended);
        assert!(client.wait().unwrap().success(), "{case}");
        let found = std::fs::read_to_string(folder.path("out.csv")).unwrap();
        let lines = |text: &str| Vec::from_iter(text.lines().map(str::to_owned));
        assert_same(&lines(&found), &lines(&expected), &case);
    }
    assert!(interrupted > 0, "every run ended before the signal");
}

/// Gives each stage with a signal, and the number of its tasks that the executor finishes first.
fn losses<'a>(stages: &[&'a str]) -> Vec<(&'a str, &'static str, usize)> {
    let is_long = std::env::var_os("SIEVE_LONG_TESTS").is_some();
    let mut losses = Vec::new();
    for (at, &stage) in stages.iter().enumerate() {
        if is_long {
            for finished_tasks in 1..=4 {
                losses.extend(["TERM", "KILL"].map(|signal| (stage, signal, finished_tasks)));
            }
        } else {
            // The scheduler hears of a termination at once, but may take 12 seconds to notice a kill.
            losses.push((stage, "TERM", 2));
            losses.extend((at == 0).then_some((stage, "KILL", 1)));
        }
    }
    losses
}

/// The search is the job's last stage, whose outputs the client fetches.
#[test]
fn the_rows_of_a_search() {
    let sql = "CREATE TABLE found AS SELECT query_id, match_id FROM vector_search('t/', v, 0.8, 5, 'exact');
               SELECT * FROM found ORDER BY 1, 2";
    assert_survives(&table(4000, 16), sql, &["ThresholdIvfExec"]);
}

/// The search reads a shuffle, and the next stage reads what it writes.
#[test]
fn a_count_of_matches() {
    let sql = "SELECT rank, count(*), sum(match_id) FROM vector_search('t/', (SELECT * FROM 't/'), 0.8, 5, 'exact')
               GROUP BY 1 ORDER BY 1";
    assert_survives(&table(4000, 16), sql, &["ThresholdIvfExec"]);
}

#[test]
fn the_merged_matches_of_shards() {
    let sql = "SELECT query_id, match_id, rank FROM vector_search(['t/', 't/', 't/', 't/'], v, 0.9, 5, 'exact')
               ORDER BY 1, 2, 3";
    let stages = ["ThresholdIvfExec", "MergeMatchesExec"];
    assert_survives(&table(2000, 16), sql, &stages);
}

#[test]
fn the_groups_of_duplicates() {
    let edges = "SELECT query_id, match_id FROM vector_search('t/', (SELECT * FROM 't/'), 0.9, NULL, 'exact')";
    let sql = format!("SELECT * FROM duplicate_groups(({edges})) ORDER BY id");
    assert_survives(&table(4000, 16), &sql, &["DuplicateGroupsExec"]);
}

#[test]
fn a_deduplication() {
    let sql = "SELECT id, duplicate_of, group_size FROM deduplicate('t/', v, 0.98) ORDER BY id";
    let stages = ["DuplicatePairsExec", "OpenTablesExec"];
    assert_survives(&table(20_000, 8), sql, &stages);
}

#[test]
fn a_new_index() {
    let folder = table(TASKS * 200, 16);
    let mut script =
        "CREATE EXTERNAL TABLE l (id BIGINT, v FLOAT[16]) STORED AS LANCE LOCATION 'l.lance';"
            .to_owned();
    for fragment in 0..TASKS {
        script += &format!("INSERT INTO l SELECT * FROM 't/' WHERE id % {TASKS} = {fragment};");
    }
    folder.sieve(&["-c", &script]);
    let sql = "CREATE INDEX i ON 'l.lance' USING ivf_flat (v) WITH (partitions = 4);
               SELECT sum(rows), sum(unindexed_rows) FROM index_stats('l.lance');
               SET sieve.split = none;
               SELECT count(*), sum(match_id) FROM vector_search('l.lance', v, 0.8, 5, 'full');
               DROP INDEX i ON 'l.lance'";
    assert_survives(&folder, sql, &["BuildSegmentsExec"]);
}
