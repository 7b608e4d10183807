//! Generated statements give the same rows with the join rewrite on and off, and on a cluster.
//! `SIEVE_LONG_TESTS=1` tries many more.

use std::ops::Range;

use datafusion::prelude::SessionContext;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::common::*;

// Every relation has the columns id, g, s and v, and rows with one id have one v. So an ORDER BY of
// the first three decides which rows a LIMIT keeps. In a template, each `@name` is replaced by one
// of that list, `@rel` by a smaller relation, and `#` by a new name for a CTE.

const TABLES: &[&str] = &["one_file", "three_files", "in_memory", "in_lance"];

const RELATIONS: &[&str] = &[
    "SELECT x.id, y.g, @score AS s, x.v FROM @rel x @join @rel y ON @near AND @also",
    "SELECT y.id, x.g, @score AS s, y.v FROM @rel x @join @rel y ON @also AND @near",
    "SELECT x.id, y.g, y.s, x.v FROM @rel x, @rel y WHERE @near AND @also",
    "SELECT x.id, y.g, @padded AS s, x.v FROM @rel x @join @rel y ON @padded > 0.9 AND @also",
    "SELECT x.id, y.g, y.s, x.v FROM @rel x @join @rel y ON @key",
    "SELECT x.* FROM @rel x LEFT @half JOIN @rel y ON @link",
    "SELECT y.* FROM @rel x RIGHT @half JOIN @rel y ON @link",
    "SELECT * FROM @rel x WHERE @not EXISTS (SELECT 1 FROM @rel y WHERE @link)",
    "SELECT * FROM @rel x WHERE id < 5 OR @not EXISTS (SELECT 1 FROM @table y WHERE @link)",
    "SELECT * FROM @rel x WHERE g @not IN (SELECT g FROM @table y WHERE @near AND @also)",
    "SELECT * FROM @rel x WHERE id @not IN (SELECT id + 1 FROM @rel y WHERE @filter)",
    "SELECT * FROM @rel x WHERE id >= (SELECT min(id) + 3 FROM @rel y)",
    "SELECT * FROM @rel x WHERE @filter",
    "SELECT x.id, count(y.id) AS g, max(@score) AS s, x.v FROM @rel x @join @rel y ON @near AND @also GROUP BY x.id, x.v",
    "SELECT id, @total AS g, min(s) AS s, v FROM @rel x GROUP BY id, v",
    "SELECT id, @window AS g, s, v FROM @rel x",
    "SELECT * FROM @rel x ORDER BY @order @limit",
    "SELECT * FROM @rel x UNION ALL SELECT * FROM @rel y",
    "SELECT DISTINCT * FROM @rel x",
    "WITH # AS @rel SELECT x.id, y.g, @score AS s, x.v FROM # x @join # y ON @near AND @also",
    "WITH RECURSIVE # AS (SELECT id, g, s, v, 0 AS n FROM @table WHERE id % 9 = 0 UNION ALL \
     SELECT y.id, y.g, y.s, y.v, n + 1 FROM @round ON @near AND @also AND n < 2) SELECT id, g, s, v FROM #",
    "SELECT x.id, m.match_g AS g, m.similarity AS s, x.v FROM @rel x \
     @lateral JOIN LATERAL vector_search(@table, x.v, 0.8, 2, 'exact') m ON true",
    "SELECT x.id, m.match_g AS g, m.similarity AS s, x.v FROM @rel x \
     @join vector_search(@table, v, 0.8, 2, 'exact') m ON m.query_id = x.id",
    "SELECT x.id, y.g, @distance AS s, x.v FROM @rel x @join @table y ON @top \
     QUALIFY rank() OVER (PARTITION BY x.id ORDER BY @nearest) <= 2",
    "SELECT id, g, s, v FROM (SELECT x.id, y.g, @distance AS s, x.v, row_number() OVER \
     (PARTITION BY x.id ORDER BY @nearest, y.id, x.g) AS n FROM @rel x @join @table y ON @top) u WHERE n < 4",
    "SELECT x.id, x.g, @best AS s, x.v FROM @rel x @join @rel y ON @top GROUP BY x.id, x.g, x.v @having",
    "SELECT x.id, m.g, m.s, x.v FROM @rel x @lateral JOIN LATERAL \
     (SELECT y.g, @distance AS s FROM @table y WHERE @top ORDER BY @nearest, y.id LIMIT 2) m ON true",
    "SELECT x.id, x.g, (SELECT @best FROM @table y WHERE @top) AS s, x.v FROM @rel x",
    "SELECT * FROM in_lance ORDER BY v <=> [1, 0.5, 0, 0], id LIMIT 4",
    "SELECT x.id, m.match_g AS g, m.distance AS s, x.v FROM @rel x @lateral JOIN LATERAL \
     vector_search(@table, x.v, NULL, 2, metric => 'l2') m ON true",
    "SELECT id, group_size AS g, duplicate_distance AS s, v \
     FROM deduplicate(@table, v, 0.6, window => 'exact', metric => 'l2') WHERE keep OR @filter",
    "SELECT id, group_size AS g, duplicate_similarity AS s, v \
     FROM deduplicate(@table, v, 0.9, window => 'exact') WHERE keep OR @filter",
];

const STATEMENTS: &[&str] = &[
    "SELECT id, g, s FROM @rel t",
    "SELECT id, g, s FROM @rel t ORDER BY @order",
    "SELECT id, g, s FROM @rel t ORDER BY @order @limit",
    "SELECT 1 FROM @rel t @limit",
    "SELECT count(*) FROM (SELECT * FROM @rel t @limit) u",
    "SELECT g, @total, round(avg(s), 6) FROM @rel t GROUP BY g",
    "SELECT g, array_agg(id ORDER BY id), array_agg(s ORDER BY id DESC, s DESC) FROM @rel t GROUP BY g",
    "SELECT g, id % 2, @total FROM @rel t GROUP BY @sets(g, id % 2)",
    "SELECT id, @window FROM @rel t ORDER BY 1, 2",
    "SELECT round(avg(@score), 6), count(*) FROM @rel x @join @rel y ON @near AND @also",
    "SELECT round(@score, 1), count(*) FROM @rel x @join @rel y ON @near GROUP BY @sets(round(@score, 1))",
];

fn choices(name: &str) -> &'static [&'static str] {
    match name {
        "table" => TABLES,
        "join" => &["JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"],
        "lateral" => &["", "LEFT"],
        "half" => &["SEMI", "ANTI"],
        "not" => &["", "NOT"],
        "round" => &["# x JOIN @table y", "@table y JOIN # x"],
        "score" => &["cosine_similarity(x.v, y.v)"],
        "padded" => {
            &["cosine_similarity(x.v, coalesce(CAST(y.v AS DOUBLE[]), [1.0, 0.0, 0.0, 0.0]))"]
        }
        "near" => &[
            "@score >= 0.9",
            "0.8 < cosine_similarity(y.v, x.v)",
            "@score BETWEEN 0.8 AND 0.99",
            "1 - @score <= 0.1",
            "x.v <=> y.v < 0.15",
            "x.v <-> y.v <= 0.6",
            "inner_product(x.v, y.v) > 1.2",
        ],
        "distance" => &["x.v <=> y.v", "array_distance(x.v, y.v)", "y.v <#> x.v"],
        "nearest" => &["@distance", "@distance NULLS FIRST", "@score DESC"],
        "best" => &["max(@score)", "min(@distance)"],
        "having" => &["", "HAVING max(@score) > 0.9"],
        "top" => &["true", "x.id <> y.id", "@also", "@near"],
        "key" => &[
            "x.id = y.id",
            "x.id = y.id + 1",
            "x.id = y.id AND x.g <= y.g",
        ],
        "also" => &[
            "true",
            "x.id < y.id",
            "x.id = y.id",
            "x.g = y.g",
            "x.g = y.g AND x.id <> y.id",
            "(x.g IS NOT DISTINCT FROM y.g)",
            "y.g > 0",
            "(x.g = 1 OR y.id % 2 = 0)",
        ],
        "link" => &["@near AND @also", "@key"],
        "filter" => &["g = 1", "g IS NULL", "id % 3 > 0", "s > 0.5", "id < 0"],
        "total" => &[
            "count(*)",
            "count(DISTINCT g)",
            "sum(id) FILTER (WHERE g > 0)",
            "last_value(g ORDER BY id, g)",
            "first_value(g ORDER BY id DESC, g) IGNORE NULLS",
        ],
        "window" => &[
            "count(*) OVER (PARTITION BY g)",
            "count(*) FILTER (WHERE g = 1) OVER ()",
            "CAST(rank() OVER (PARTITION BY g ORDER BY id) AS BIGINT)",
            "sum(g) OVER (ORDER BY id RANGE BETWEEN 2 PRECEDING AND CURRENT ROW)",
            "first_value(g) IGNORE NULLS OVER (ORDER BY id DESC, g)",
            "max(g) OVER (ORDER BY id) + min(g) OVER (ORDER BY id DESC)",
        ],
        "order" => &["id, g, s", "g DESC, id DESC, s", "s NULLS FIRST, id, g"],
        "limit" => &["LIMIT 5", "LIMIT 30", "LIMIT 7 OFFSET 3", "OFFSET 4"],
        "sets" => &["ROLLUP", "CUBE"],
        other => panic!("no list is called {other}"),
    }
}

/// `template` with its names replaced, and with relations nested at most `depth` deep.
fn expand(template: &str, depth: usize, random: &mut ChaCha8Rng) -> String {
    let mut parts = template.split('@');
    let mut text = parts.next().unwrap().to_owned();
    for part in parts {
        let end = part.find(|c: char| !c.is_ascii_lowercase());
        let (name, rest) = part.split_at(end.unwrap_or(part.len()));
        text += &match name {
            "rel" if depth == 0 || random.random_bool(0.3) => {
                expand("(SELECT * FROM @table)", 0, random)
            }
            "rel" => {
                let relation = RELATIONS.choose(random).unwrap();
                format!("({})", expand(relation, depth - 1, random))
            }
            name => expand(choices(name).choose(random).unwrap(), depth, random),
        };
        text += rest;
    }
    // A statement may define a CTE's name only once.
    match template.starts_with("WITH") {
        true => text.replace('#', &format!("cte_{}", random.random::<u32>())),
        false => text,
    }
}

/// Writes the tables that live in files.
async fn write_tables(folder: &Folder) {
    let ctx = session();
    define_rows(&ctx).await;
    for (path, condition) in [
        ("one.parquet", "true"),
        ("three/0.parquet", "id < 10"),
        ("three/1.parquet", "id BETWEEN 10 AND 19"),
        ("three/2.parquet", "id >= 25"),
        ("table.lance", "id % 5 > 0"),
    ] {
        let rows = format!("SELECT * FROM all_rows WHERE {condition} ORDER BY id");
        lines(&ctx, &format!("COPY ({rows}) TO '{}'", folder.path(path))).await;
    }
}

async fn define_rows(ctx: &SessionContext) {
    let mut vectors = rows(5, 38, 4);
    vectors.extend([None, Some(vec![0.0; 4])]);
    register(ctx, "vectors", &vectors);
    let columns = "id, nullif(id % 4, 3) AS g, id / 40.0 AS s, v";
    lines(
        ctx,
        &format!("CREATE VIEW all_rows AS SELECT {columns} FROM vectors"),
    )
    .await;
}

async fn with_tables(ctx: SessionContext, folder: &Folder) -> SessionContext {
    define_rows(&ctx).await;
    lines(
        &ctx,
        "CREATE TABLE in_memory AS SELECT * FROM all_rows WHERE id % 7 > 0",
    )
    .await;
    for (name, path) in [
        ("one_file", "one.parquet"),
        ("three_files", "three/"),
        ("in_lance", "table.lance"),
    ] {
        let path = folder.path(path);
        lines(
            &ctx,
            &format!("CREATE VIEW {name} AS SELECT * FROM '{path}'"),
        )
        .await;
    }
    ctx
}

fn seeds(quick: Range<u64>, long: Range<u64>) -> Range<u64> {
    match std::env::var_os("SIEVE_LONG_TESTS") {
        Some(_) => long,
        None => quick,
    }
}

/// Runs the statement of each seed in both sessions. A fifth must have `mark` in their plan in `tested`.
async fn compare(
    reference: &SessionContext,
    tested: &SessionContext,
    seeds: Range<u64>,
    mark: &str,
) {
    let (mut differences, mut with_rows, mut marked) = (Vec::new(), 0, 0);
    for seed in seeds.clone() {
        let mut random = seeded(seed);
        let template = STATEMENTS.choose(&mut random).unwrap();
        let sql = expand(template, random.random_range(1..=2), &mut random);
        // Small tables would otherwise always be joined by collecting one side.
        let limit = [0, 1 << 20].choose(&mut random).unwrap();
        for ctx in [reference, tested] {
            let setting = "datafusion.optimizer.hash_join_single_partition_threshold";
            lines(ctx, &format!("SET {setting} = {limit}")).await;
            lines(ctx, &format!("SET {setting}_rows = {limit}")).await;
        }
        let mut expected = match try_cells(reference, &sql).await {
            Ok(rows) => rows,
            Err(error) => {
                println!("seed {seed} is skipped: {sql}\n{error}");
                continue;
            }
        };
        with_rows += u64::from(!expected.is_empty());
        let mut found = match try_cells(tested, &sql).await {
            Ok(rows) => rows,
            Err(error) => {
                differences.push(format!("seed {seed}: {sql}\n{error}"));
                continue;
            }
        };
        marked += u64::from(physical_plan(tested, &sql).await.contains(mark));
        if !template.contains(" t ORDER BY") {
            expected.sort();
            found.sort();
        }
        if found != expected {
            let first = found.iter().zip(&expected).find(|(a, b)| a != b);
            let (found, expected) = (found.len(), expected.len());
            differences.push(format!(
                "seed {seed}: {sql}\n{found} rows for {expected}; {first:?}"
            ));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
    let count = seeds.end - seeds.start;
    println!("of {count} statements, {with_rows} gave rows and {marked} had {mark}");
    assert!(with_rows * 4 > count * 3 && marked * 5 > count);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_join_rewrite_changes_no_rows() {
    let folder = Folder::new();
    write_tables(&folder).await;
    let plain = with_tables(session(), &folder).await;
    lines(&plain, "SET sieve.rewrite_joins = false").await;
    let rewriting = with_tables(session(), &folder).await;
    compare(&plain, &rewriting, seeds(0..40, 0..600), "__similarity").await;
}

#[cfg(feature = "ballista")]
#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_changes_no_rows() {
    let (cluster, folder) = (Cluster::start(2), Folder::new());
    write_tables(&folder).await;
    let local = with_tables(session(), &folder).await;
    let remote = with_tables(cluster.session().await, &folder).await;
    compare(
        &local,
        &remote,
        seeds(1000..1025, 1000..1400),
        "ClusterExec",
    )
    .await;
}
