//! Opens a list of paths as one table.

use std::io;
use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, Union};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

#[derive(Default)]
pub(super) struct ReadOptions {}

pub(super) struct Opened {
    pub table: Arc<dyn TableProvider>,
    pub inputs: Vec<OpenedInput>,
    pub urls: Vec<url::Url>,
}

pub(super) struct OpenedInput {
    pub name: String,
    pub table: Arc<dyn TableProvider>,
}

pub(super) async fn open_all(
    state: &SessionState,
    paths: &[String],
    _: &ReadOptions,
) -> Result<Opened> {
    let (mut inputs, mut empty) = (Vec::new(), 0);
    for path in in_reading_order(paths) {
        match Path::new(path).metadata() {
            // A shell's glob lists empty shards too.
            Ok(file) if file.is_file() && file.len() == 0 && empty + 1 < paths.len() => {
                empty += 1;
                continue;
            }
            Err(_) if !path.contains(['*', '?', '[', ':']) => {
                let fault = format!("'{path}' not found: no such file or folder");
                return Err(io::Error::new(io::ErrorKind::NotFound, fault).into());
            }
            _ => {}
        }
        let Some(table) = crate::formats::open(state, path).await? else {
            return plan_err!(
                "the format of '{path}' is unknown; name it .parquet, .arrow, .jsonl, .csv, .tsv or .npy"
            );
        };
        inputs.push(OpenedInput {
            name: path.clone(),
            table,
        });
    }
    let table = match &inputs[..] {
        [only] => Arc::clone(&only.table),
        all => {
            let scan = |input: &OpenedInput| {
                let source = provider_as_source(Arc::clone(&input.table));
                Ok(Arc::new(
                    LogicalPlanBuilder::scan("input", source, None)?.build()?,
                ))
            };
            let union = Union::try_new_by_name(all.iter().map(scan).collect::<Result<_>>()?)?;
            let unified =
                TypeCoercion::new().analyze(LogicalPlan::Union(union), &Default::default())?;
            Arc::new(ViewTable::new(unified, None))
        }
    };
    Ok(Opened {
        table,
        inputs,
        urls: Vec::new(),
    })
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
