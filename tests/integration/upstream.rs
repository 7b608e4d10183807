//! Shows that DataFusion and Ballista still have the faults that we work round. When one of these
//! tests fails after an upgrade, the workaround that it names can go.

use datafusion::prelude::{SessionConfig, SessionContext};

use crate::common::*;

const TABLES: [&str; 3] = [
    "CREATE TABLE d (id INT, g INT) AS VALUES (1, 1), (2, 1), (3, 2), (4, NULL), (5, 7)",
    "CREATE TABLE e (id INT, g INT) AS VALUES (1, 1), (2, NULL), (3, 2), (3, 2)",
    "CREATE TABLE p AS SELECT 1 id, 10 g, {x: 5} st",
];

/// Each case is a workaround's file, statements that need it, and the right rows of the last of them.
#[rustfmt::skip]
const WRONG_ANSWERS: &[(&str, &str, &str)] = &[
    ("stock/changes.rs", "DELETE FROM d WHERE id IN (SELECT id FROM e)", "3"),
    ("stock/changes.rs", "DELETE FROM d WHERE id > 1 LIMIT 1", "1"),
    ("stock/changes.rs", "DELETE FROM d WHERE g = NULL", "0"),
    ("stock/changes.rs", "EXPLAIN DELETE FROM d; SELECT count(*) FROM d", "5"),
    ("stock/correlation.rs", "SELECT count(*) FROM d WHERE EXISTS (SELECT count(*) FROM e WHERE e.id = d.id)", "5"),
    ("stock/correlation.rs", "SELECT id FROM d WHERE EXISTS (SELECT 1 FROM e WHERE e.id = d.id LIMIT 1 OFFSET 1)", "3"),
    ("stock/correlation.rs", "SELECT count(*) FROM d WHERE EXISTS (SELECT 1 FROM e WHERE e.id = d.id GROUP BY ROLLUP (e.g))", "5"),
    ("stock/correlation.rs", "SELECT count(*) FROM d WHERE EXISTS (SELECT 1 FROM (SELECT row_number() OVER (ORDER BY id) r FROM e WHERE e.id = d.id) WHERE r = 1)", "3"),
    ("stock/correlation.rs", "SELECT count(*) FROM d WHERE EXISTS (SELECT 1 FROM d z LEFT JOIN (SELECT * FROM e WHERE e.id = d.id) y ON z.id = y.id)", "5"),
    ("stock/filters.rs", "SELECT * FROM (SELECT count(*) c, 1 one FROM d) WHERE one = 0", ""),
    ("stock/filters.rs", "SELECT id FROM d WHERE g > 2 AND g NOT IN (SELECT g FROM e)", ""),
    ("stock/in_lists.rs", "SELECT count(*) FROM d WHERE g IN (1, 2) AND g NOT IN (2, NULL)", "0"),
    ("stock/in_subqueries.rs", "SELECT id FROM d WHERE g NOT IN (SELECT g FROM e) OR id = 1", "1"),
    ("stock/in_subqueries.rs", "SELECT id FROM d WHERE g NOT IN (SELECT g FROM e WHERE e.id > d.id) ORDER BY id", "2\n3\n4\n5"),
    ("stock/in_subqueries.rs", "SELECT id FROM d WHERE g > ALL (SELECT g FROM d WHERE id < 3) ORDER BY id", "3\n5"),
    ("stock/ordered_lists.rs", "SELECT array_agg(id ORDER BY id), array_agg(id ORDER BY id DESC) FROM d GROUP BY id % 2 ORDER BY min(id)", "[1, 3, 5] [5, 3, 1]\n[2, 4] [4, 2]"),
    ("stock/mod.rs", "SELECT sum(id) FROM (SELECT id FROM (SELECT * FROM d ORDER BY g DESC, id OFFSET 3) WHERE id > 0)", "3"),
    ("stock/mod.rs", "SELECT count(*) FROM (SELECT p.id, q.g, p.st FROM p LEFT JOIN (SELECT id, g + 19 g FROM e) q ON p.id = q.id) x, (SELECT 20 g) y WHERE x.st['x'] < y.g AND x.g = y.g", "1"),
    ("set_operations.rs", "SELECT g FROM e EXCEPT ALL SELECT g FROM d", "2"),
    ("set_operations.rs", "SELECT count(*) FROM (SELECT g FROM e INTERSECT ALL SELECT g FROM d)", "3"),
    ("ignored_clauses.rs", "SELECT count(id) FROM e FULL JOIN d USING (id)", "6"),
];

/// Each case is a workaround's file, and a sound statement that fails without it.
#[rustfmt::skip]
const FAILURES: &[(&str, &str)] = &[
    ("stock/changes.rs", "DELETE FROM d WHERE id + g > 2 AND id + g < 6"),
    ("stock/sort_keys.rs", "SELECT DISTINCT ON (g) id FROM e ORDER BY g, id, g"),
    ("stock/mod.rs", "WITH RECURSIVE r AS (SELECT 1 id, 0 n UNION SELECT id, n + 1 FROM r WHERE n < 1) SELECT id FROM r"),
    ("dictionary_keys.rs", "SET datafusion.execution.batch_size = 100; SET datafusion.execution.target_partitions = 1; SELECT DISTINCT arrow_cast(value, 'Dictionary(Int8, Int64)') FROM range(300)"),
];

/// Each case is a statement, and the clause in it that is accepted and has no effect.
#[rustfmt::skip]
const IGNORED_CLAUSES: &[(&str, &str)] = &[
    ("SELECT id FROM d TABLESAMPLE (0 PERCENT)", "TABLESAMPLE (0 PERCENT)"),
    ("SELECT id FROM d PARTITION (p0)", "PARTITION (p0)"),
    ("SELECT id FROM d WITH (NOLOCK)", "WITH (NOLOCK)"),
    ("SELECT * FROM range(2) WITH ORDINALITY", "WITH ORDINALITY"),
    ("SELECT a + 1 FROM range(2) t(a TEXT)", "TEXT"),
    ("SELECT id FROM d PREWHERE id = 1", "PREWHERE id = 1"),
    ("SELECT id FROM d START WITH id = 1 CONNECT BY id = PRIOR g", "START WITH id = 1 CONNECT BY id = PRIOR g"),
    ("SELECT g FROM d GROUP BY g WITH ROLLUP ORDER BY g", "WITH ROLLUP"),
    ("SELECT * ILIKE 'g' FROM d", "ILIKE 'g'"),
    ("SELECT id FROM d SETTINGS no_such_setting = 1", "SETTINGS no_such_setting = 1"),
    ("SELECT id FROM d FORMAT JSON", "FORMAT JSON"),
    ("SELECT id FROM d FOR UPDATE", "FOR UPDATE"),
    ("SELECT sum(2)(id) FROM d", "(2)"),
];

/// Runs `script` in a session without our repairs, and gives the rows of its last statement.
/// An error or a panic gives `None`.
async fn stock_answer(script: &str) -> Option<String> {
    let script = script.to_owned();
    let run = async move {
        let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(3));
        let mut batches = Vec::new();
        for sql in TABLES.into_iter().chain(script.split(';')) {
            batches = ctx.sql(sql).await.ok()?.collect().await.ok()?;
        }
        let lines = Vec::from_iter(cells(&batches).iter().map(|row| row.join(" ")));
        Some(lines.join("\n"))
    };
    tokio::spawn(run).await.ok().flatten()
}

#[tokio::test]
async fn datafusion_still_gives_wrong_answers() {
    let mut repaired = Vec::new();
    for (workaround, script, right) in WRONG_ANSWERS {
        let answer = stock_answer(script).await;
        // A statement that DataFusion has come to refuse needs no guard of ours either.
        if answer.is_none_or(|answer| answer == *right) {
            repaired.push(format!("{workaround}: {script}"));
        }
    }
    assert!(repaired.is_empty(), "{}", repaired.join("\n"));
}

#[tokio::test]
async fn datafusion_still_fails_on_sound_statements() {
    for (workaround, script) in FAILURES {
        assert_eq!(stock_answer(script).await, None, "{workaround}: {script}");
    }
}

#[tokio::test]
async fn datafusion_still_ignores_clauses() {
    for (sql, clause) in IGNORED_CLAUSES {
        let without = stock_answer(&sql.replace(clause, "")).await;
        assert!(without.is_some(), "{sql}");
        assert_eq!(stock_answer(sql).await, without, "{sql}");
    }
}

#[cfg(feature = "ballista")]
mod ballista {
    use std::sync::Arc;

    use ballista_core::extension::SessionConfigExt;
    use ballista_core::serde::protobuf::{
        ShuffleWritePartition, SuccessfulTask, TaskStatus, task_status,
    };
    use ballista_core::serde::scheduler::ExecutorMetadata;
    use ballista_scheduler::planner::DefaultDistributedPlanner;
    use ballista_scheduler::state::execution_graph::{
        ExecutionGraph, StaticExecutionGraph, create_task_info,
    };
    use datafusion::arrow::datatypes::Schema;
    use datafusion::physical_plan::collect;
    use datafusion::physical_plan::empty::EmptyExec;
    use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};

    use super::*;

    /// Reports that `executor` has run the task for `partition` of the one running stage.
    fn finish_task(graph: &mut StaticExecutionGraph, executor: &str, partition: usize) {
        let (stage, next_task) = graph.fetch_running_stage(&[]).unwrap();
        *next_task += 1;
        stage.task_infos[partition] = Some(create_task_info(executor.to_owned(), *next_task));
        let status = TaskStatus {
            task_id: *next_task as u32,
            stage_id: stage.stage_id as u32,
            partition_id: partition as u32,
            status: Some(task_status::Status::Successful(SuccessfulTask {
                executor_id: executor.to_owned(),
                partitions: vec![ShuffleWritePartition::default()],
            })),
            ..TaskStatus::default()
        };
        let executor = ExecutorMetadata {
            id: executor.to_owned(),
            host: "127.0.0.1".to_owned(),
            port: 0,
            grpc_port: 0,
            specification: Default::default(),
            os_info: Default::default(),
        };
        graph
            .update_task_status(&executor, vec![status], 1, 1)
            .unwrap();
    }

    /// The workaround is in `cluster/client/results.rs`.
    #[test]
    fn a_task_that_runs_again_still_has_two_outputs() {
        let two_tasks = EmptyExec::new(Arc::new(Schema::empty())).with_partitions(2);
        let mut graph = StaticExecutionGraph::new(
            "scheduler",
            &"job".to_owned().into(),
            "name",
            "session",
            Arc::new(two_tasks),
            0,
            Arc::new(SessionConfig::new_with_ballista()),
            &mut DefaultDistributedPlanner::new(),
            None,
        )
        .unwrap();
        finish_task(&mut graph, "lost", 0);
        graph.reset_stages_on_lost_executor("lost").unwrap();
        finish_task(&mut graph, "other", 0);
        finish_task(&mut graph, "other", 1);
        assert!(graph.is_successful());
        assert_eq!(graph.output_locations().len(), 3);
    }

    /// The workaround is `cluster/round_trip.rs`.
    #[tokio::test]
    async fn the_encoding_of_a_plan_still_drops_a_windows_filter() {
        let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
        ctx.sql(TABLES[0]).await.unwrap();
        let sql = "SELECT count(id) FILTER (WHERE id > 3) OVER () FROM d LIMIT 1";
        let frame = ctx.sql(sql).await.unwrap();
        let bytes = physical_plan_to_bytes(frame.create_physical_plan().await.unwrap()).unwrap();
        let decoded = physical_plan_from_bytes(&bytes, &ctx.task_ctx()).unwrap();
        let batches = collect(decoded, ctx.task_ctx()).await.unwrap();
        assert_eq!(cells(&batches), [["5"]]);
    }

    /// These faults show only in a running stock cluster, so any upgrade asks for a look at them.
    #[test]
    fn the_other_workarounds_were_written_for_this_version() {
        assert!(
            ballista_core::BALLISTA_VERSION.starts_with("54.1."),
            "see which of these are still needed: cluster/opaque.rs, cluster/processes/engine.rs, \
             keep_jobs_moving, and the client's repeat of a job"
        );
    }
}
