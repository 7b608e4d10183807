//! What shows that a checkpoint is this job's.

use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use sieve_checkpoint::{Digest, Fingerprint};
use sieve_runtime::message;

use crate::formats::{Opened, table_fingerprint};
use crate::job::error::{Error, Result, Spelling};
use crate::job::input_rows::read_columns;
use crate::job::options::Options;
use crate::job::relations::{NamedFrame, Relations};
use crate::vector_forms::can_be_read_twice;

/// Raise this when what a checkpoint holds changes its layout or its meaning within one version of the crate.
const LAYOUT: u32 = 1;

/// The job's fingerprint, without its model and its corpus.
pub(super) async fn of_request(
    ctx: &SessionContext,
    options: &Options,
    tables: &Relations,
) -> Result<Fingerprint> {
    let mut inputs = Digest::default();
    add_table(&mut inputs, ctx, &tables.input, tables.input_files.as_ref()).await?;
    for table in tables.references.iter().filter(|_| !options.append) {
        let files = tables.reference_files.get(&table.name);
        add_table(&mut inputs, ctx, table, files).await?;
    }
    let corpus = (options.against.iter()).filter(|_| options.append);
    let corpus = Vec::from_iter(corpus.flat_map(|source| source.named_paths()));
    // An option counts unless it is left out here, so that a new one cannot be forgotten.
    let deciding = Options {
        against: Vec::new(),
        checkpoint: None,
        spelling: Spelling::default(),
        is_quiet_report: false,
        ..options.clone()
    };
    Ok(Fingerprint {
        version: format!("{} {LAYOUT}", env!("CARGO_PKG_VERSION")),
        inputs: inputs.finish(),
        options: Digest::of(&format!("{deciding:?} {corpus:?}")),
        ..Fingerprint::default()
    })
}

/// Files and Lance datasets are known by their versions, and any other table by all its rows.
async fn add_table(
    digest: &mut Digest,
    ctx: &SessionContext,
    table: &NamedFrame,
    files: Option<&Opened>,
) -> Result<()> {
    digest.add(&table.name);
    let plan = table.frame.logical_plan();
    let providers = match (files, plan) {
        (Some(files), _) => Vec::from_iter(files.inputs.iter().map(|input| input.table.clone())),
        (None, LogicalPlan::TableScan(scan))
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            Vec::from_iter(source_as_provider(&scan.source))
        }
        _ => Vec::new(),
    };
    let mut is_known = !providers.is_empty();
    for provider in providers {
        match table_fingerprint(&*provider).await? {
            Some(fingerprint) => digest.add(&fingerprint),
            None => is_known = false,
        }
    }
    if is_known {
        return Ok(());
    }
    if !can_be_read_twice(&table.frame.clone().create_physical_plan().await?) {
        return Err(Error::invalid(message!(
            "'{}' can be read only once, so a later run could not go on with it; save it to a file, or leave out {CHECKPOINT}",
            table.name
        )));
    }
    let names = plan
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone());
    let mut batches = read_columns(ctx.state(), plan.clone(), names.collect());
    // Arrow writes a schema's metadata in the order of its keys, so equal rows give equal bytes.
    let mut writer = StreamWriter::try_new(digest, plan.schema().as_arrow())?;
    while let Some(batch) = batches.try_next().await? {
        writer.write(&batch)?;
    }
    Ok(())
}
