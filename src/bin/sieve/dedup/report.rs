//! The HTML report: questions to the grouped rows, and a template that escapes the answers.

use datafusion::arrow::json::ArrayWriter;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::prelude::SessionContext;
use serde_json::{Value, json};

use super::query::{PREFIX, Query, identifier};
use super::tally::{Groups, Summary};

const THRESHOLD_STEPS: u32 = 10;
const HISTOGRAM_BINS: u32 = 20;
const BANDS: u32 = 5;
const PAIRS_PER_BAND: usize = 4;
const TEXT_CHARACTERS: usize = 600;

pub async fn render(query: &Query<'_>, groups: &Groups, summary: &Summary) -> Result<String> {
    let (ctx, tau) = (query.ctx, summary.tau);
    create_views(query, groups).await?;
    let thresholds = query.profile(tau, 1.0, THRESHOLD_STEPS).await?.into_iter();
    let thresholds = thresholds
        .map(|at| json!({"threshold": at.threshold, "count": summary.rows as u64 - at.kept}));
    // Bin -1 is below tau, which a row can be from its keeper under the rules that follow chains.
    let bin = |count: u32| {
        let width = ((1.0 - tau) / f64::from(count)).max(1e-9);
        format!(
            "CAST(greatest(-1, least({count} - 1, floor((similarity - ({tau:?})) / {width:?}))) AS INT)"
        )
    };
    let edges = |count: u32| {
        let width = (1.0 - tau) / f64::from(count);
        format!("{tau:?} + bin * {width:?} AS low, {tau:?} + (bin + 1) * {width:?} AS high")
    };
    let histogram = format!(
        "SELECT bin, {}, coalesce(count, 0) AS count
         FROM (SELECT value AS bin FROM range(-1, {HISTOGRAM_BINS}))
         LEFT JOIN (SELECT {} AS filled, count(*) AS count FROM report_dropped GROUP BY 1) ON bin = filled
         WHERE bin >= 0 OR count > 0 ORDER BY bin",
        edges(HISTOGRAM_BINS), bin(HISTOGRAM_BINS)
    );
    let sizes = "SELECT min(size) AS low, max(size) AS high, count(*) AS count
         FROM (SELECT DISTINCT keeper, size FROM report_dropped) GROUP BY ceil(log2(size) - 1e-9) ORDER BY low";
    let largest = "SELECT g.size, coalesce(k.name, CAST(g.keeper AS VARCHAR)) AS name, coalesce(k.text, g.text) AS text
         FROM (SELECT keeper, size, min(text) AS text FROM report_dropped GROUP BY 1, 2 ORDER BY 2 DESC, 1 LIMIT 10) g
         LEFT JOIN report_keepers k ON k.key = g.keeper ORDER BY g.size DESC, g.keeper";
    let pairs = format!(
        "SELECT bin, {}, similarity, d.name, d.text, coalesce(k.name, CAST(keeper AS VARCHAR)) AS keeper_name, k.text AS keeper_text
         FROM (SELECT *, row_number() OVER (PARTITION BY bin ORDER BY md5(CAST(position AS VARCHAR))) AS draw
               FROM (SELECT *, {} AS bin FROM report_dropped)) d
         LEFT JOIN report_keepers k ON k.key = d.keeper WHERE draw <= {PAIRS_PER_BAND} ORDER BY bin, similarity",
        edges(BANDS), bin(BANDS)
    );
    let data = json!({
        "inputs": query.args.inputs,
        "rule": query.args.rule,
        "summary": summary.to_json(),
        "thresholds": thresholds.collect::<Vec<_>>(),
        "histogram": rows(ctx, &histogram).await?,
        "sizes": rows(ctx, sizes).await?,
        "largest": rows(ctx, largest).await?,
        "pairs": rows(ctx, &pairs).await?,
    });
    let mut templates = minijinja::Environment::new();
    templates.add_filter("count", |count: u64| {
        indicatif::HumanCount(count).to_string()
    });
    templates.add_filter("fixed", |value: f64, digits: usize| {
        format!("{value:.digits$}")
    });
    // The name's extension turns escaping on.
    let page = templates.render_named_str("report.html", include_str!("report.html"), data);
    page.map_err(|error| DataFusionError::External(error.into()))
}

/// `report_dropped` has each dropped row, and `report_keepers` one row for each key.
async fn create_views(query: &Query<'_>, groups: &Groups) -> Result<()> {
    let (ctx, key, table) = (query.ctx, groups.key(), Groups::TABLE);
    let shown = |column: &str| format!("left(CAST({column} AS VARCHAR), {TEXT_CHARACTERS})");
    let column = text_column(query, groups).await?;
    let text = shown(column.as_deref().unwrap_or("NULL"));
    let name = if groups.has_origin() {
        "concat(file, ' row ', \"row\")".to_owned()
    } else {
        shown(&key)
    };
    let mut keepers = vec![format!(
        "SELECT {key} AS key, {name} AS name, {text} AS text FROM {table} WHERE {PREFIX}keep"
    )];
    for reference in query.references.iter().filter(|_| groups.id.is_some()) {
        let select = format!(
            "SELECT {key} AS key, concat({name}, ' (reference)') AS name, {text} AS text FROM {reference}"
        );
        // A reference table need not have these columns.
        if ctx.sql(&select).await.is_ok() {
            keepers.push(format!(
                "SELECT * FROM ({select}) WHERE key IN (SELECT keeper FROM report_dropped)"
            ));
        }
    }
    ctx.sql(&format!(
        "CREATE VIEW report_dropped AS SELECT {name} AS name, {text} AS text, {PREFIX}position AS position,
           {PREFIX}duplicate_of AS keeper, {PREFIX}duplicate_similarity AS similarity, {PREFIX}group_size AS size
         FROM {table} WHERE NOT {PREFIX}keep"
    )).await?;
    // A key that several rows share does not say which is meant, so it shows no text.
    ctx.sql(&format!(
        "CREATE VIEW report_keepers AS SELECT key, min(name) AS name, min(text) AS text FROM ({}) GROUP BY key HAVING count(*) = 1",
        keepers.join(" UNION ALL ")
    )).await.map(drop)
}

/// As an identifier.
async fn text_column(query: &Query<'_>, groups: &Groups) -> Result<Option<String>> {
    if let Some(name) = &query.args.text {
        let column = groups
            .column(name)
            .ok_or_else(|| plan_datafusion_err!("--text names no column: '{name}'"))?;
        return Ok(Some(identifier(column)));
    }
    let mut longest = (0, None);
    for field in groups
        .columns
        .iter()
        .skip(usize::from(groups.has_origin()))
        .filter(|f| f.data_type().is_string())
    {
        let column = identifier(field.name());
        let total = rows(
            query.ctx,
            &format!(
                "SELECT sum(length({column})) AS total FROM {}",
                Groups::TABLE
            ),
        )
        .await?;
        longest = longest.max((total[0]["total"].as_u64().unwrap_or(0), Some(column)));
    }
    Ok(longest.1)
}

/// A list of objects, which leave out their nulls.
async fn rows(ctx: &SessionContext, sql: &str) -> Result<Value> {
    let mut writer = ArrayWriter::new(Vec::new());
    for batch in ctx.sql(sql).await?.collect().await? {
        writer.write(&batch)?;
    }
    writer.finish()?;
    serde_json::from_slice(&writer.into_inner())
        .map_err(|error| DataFusionError::External(error.into()))
}
