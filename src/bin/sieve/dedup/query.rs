//! The SQL that the arguments stand for.

use std::path::Path;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::prelude::{DataFrame, SessionContext};

use super::DedupArgs;

/// Of the columns that `deduplicate` adds, so that they clash with none of the user's.
pub const PREFIX: &str = "__sieve_";

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub struct Query<'a> {
    pub ctx: &'a SessionContext,
    pub args: &'a DedupArgs,
    /// The reference tables, as identifiers.
    pub references: Vec<String>,
    /// The arguments before the threshold, and those after it.
    head: String,
    tail: String,
}

/// What one threshold would do.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub threshold: f64,
    pub kept: u64,
}

impl<'a> Query<'a> {
    pub async fn new(ctx: &'a SessionContext, args: &'a DedupArgs) -> Result<Self> {
        let (inputs, references) = (
            open_all(ctx, &args.inputs).await?,
            open_all(ctx, &args.against).await?,
        );
        let column = args.column.as_deref().map_or("NULL".to_owned(), literal);
        let options = [
            ("id", args.id.as_ref()),
            ("rule", Some(&args.rule)),
            ("order_by", args.order_by.as_ref()),
            ("within", args.within.as_ref()),
            ("window", Some(&args.window)),
        ];
        let mut tail: Vec<String> = (options.iter())
            .filter_map(|(name, value)| Some(format!("{name} => {}", literal((*value)?))))
            .collect();
        if !references.is_empty() {
            tail.push(format!(
                "against => [{}], self_match => {}",
                references.join(", "),
                !args.no_self_match
            ));
        }
        Ok(Self {
            ctx,
            args,
            references,
            head: format!("[{}], {column}", inputs.join(", ")),
            tail: tail.join(", "),
        })
    }

    pub async fn deduplicate(&self, tau: f64) -> Result<DataFrame> {
        let Self { head, tail, .. } = self;
        self.ctx
            .sql(&format!(
                "SELECT * FROM deduplicate({head}, {tau:?}, {tail}, prefix => '{PREFIX}')"
            ))
            .await
    }

    /// At `steps + 1` evenly spaced thresholds, ascending.
    pub async fn profile(&self, low: f64, high: f64, steps: u32) -> Result<Vec<Outcome>> {
        let Self { head, tail, .. } = self;
        let between =
            (1..steps).map(|step| low + (high - low) * f64::from(step) / f64::from(steps));
        let rounded = between.map(|tau| ((tau * 1e6).round() / 1e6).clamp(low, high));
        let thresholds: Vec<f64> = rounded.chain([low, high]).collect();
        let sql = format!(
            "SELECT threshold, kept FROM deduplicate_profile({head}, {thresholds:?}, {tail}) ORDER BY 1"
        );
        let mut outcomes = Vec::new();
        for batch in self.ctx.sql(&sql).await?.collect().await? {
            let thresholds = batch
                .column(0)
                .as_primitive::<Float64Type>()
                .values()
                .iter();
            let pairs = thresholds.zip(batch.column(1).as_primitive::<Int64Type>().values());
            outcomes.extend(pairs.map(|(&threshold, &kept)| Outcome {
                threshold,
                kept: kept as u64,
            }));
        }
        Ok(outcomes)
    }
}

/// As given, unless they look like a shell's expansion of `*.npy`, which puts `10.npy` before
/// `2.npy`: sorted as text, and different only in their numbers.
fn in_reading_order(paths: &[String]) -> Vec<&String> {
    let only = |path: &str, wanted: fn(char) -> bool| -> String {
        path.chars().filter(|&c| wanted(c)).collect()
    };
    let numbers = |path: &str| -> Vec<u128> {
        path.split(|c: char| !c.is_ascii_digit())
            .flat_map(str::parse)
            .collect()
    };
    let mut ordered: Vec<&String> = paths.iter().collect();
    let numbered = paths.iter().all(|path| {
        only(path, |c| !c.is_ascii_digit()) == only(&paths[0], |c| !c.is_ascii_digit())
    });
    // Most locales sort without the punctuation.
    if numbered
        && (paths.is_sorted() || paths.is_sorted_by_key(|path| only(path, char::is_alphanumeric)))
    {
        ordered.sort_by_cached_key(|path| numbers(path));
    }
    ordered
}

/// Registers each path under its own name, so that it is opened once, and returns those names.
async fn open_all(ctx: &SessionContext, paths: &[String]) -> Result<Vec<String>> {
    let (mut names, mut empty) = (Vec::new(), 0);
    for path in in_reading_order(paths) {
        let metadata = Path::new(path).metadata();
        // A shell's glob lists empty shards too.
        if metadata.as_ref().is_ok_and(|m| m.is_file() && m.len() == 0) && empty + 1 < paths.len() {
            empty += 1;
            continue;
        }
        let name = match metadata {
            _ if path.contains('/') => path.clone(),
            Ok(metadata) if metadata.is_dir() => format!("{path}/"),
            Err(_) if !path.contains(['*', '?', '[']) => {
                return plan_err!("'{path}' not found: no such file or folder");
            }
            _ => path.clone(),
        };
        let table = TableReference::bare(name.as_str());
        if !ctx.table_exist(table.clone())? {
            let Some(provider) = ctx
                .state()
                .schema_for_ref(table.clone())?
                .table(&name)
                .await?
            else {
                return plan_err!(
                    "the format of '{path}' is unknown; name it .parquet, .arrow, .jsonl, .csv, .tsv or .npy"
                );
            };
            ctx.register_table(table, provider)?;
        }
        names.push(identifier(&name));
    }
    Ok(names)
}
