//! Opens the tables of a run that appends texts. The corpus's stored signatures choose which of its rows are read.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use sieve_corpus::{ChosenColumns, only_at};
use sieve_dedup::Side;
use sieve_lance::GivenColumn;
use sieve_runtime::Columns;
use sieve_shingles::SignedRows;

use crate::job::plan::JobPlan;
use crate::job::searched::Searched;
use crate::measure::Measure;
use crate::physical_plan::{Deduplicate, OpenTables, Run, recall_under};

/// Reads the job's tables, as its `operator` would unless the corpus stores signatures.
pub(in crate::job) async fn open_tables(
    plan: &mut JobPlan,
    operator: &Deduplicate,
    run: &Run,
) -> Result<OpenTables> {
    let (Some(append), Measure::Wording(measure), Some(tau)) =
        (&mut plan.append, plan.spec.metric, plan.spec.tau)
    else {
        return operator.open(run).await;
    };
    let corpus = &mut append.corpus;
    let Some(column) = &corpus.signatures else {
        return operator.open(run).await;
    };
    let resources = &run.resources;
    let columns = &operator.columns;
    let (own_holder, own) = columns.watch(run, 0, &run.children[0])?;
    let own = SignedRows::read(resources, measure, own).await?;

    let mut reference = Arc::clone(&run.children[1]);
    let mut chosen = None;
    if let Some(dataset) = &corpus.existing {
        corpus.needs_signing = !column.is_in(dataset);
        // The arrivals' bands are held in memory, which is not worth it to spare the reading of a smaller corpus.
        if !corpus.needs_signing
            && own.rows() <= dataset.count_rows().await?
            && let Some(probe) = own.probe(tau, recall_under(plan.spec.window)).await?
        {
            chosen = column.candidates(resources, dataset, probe).await?;
            corpus.needs_signing = chosen.is_none();
        }
        if let Some(chosen) = &chosen {
            reference = only_at(reference, dataset, &chosen.positions).await?;
        }
    }
    let (holder, reference) = columns.watch(run, 1, &reference)?;
    let positions = chosen.as_ref().map(|chosen| Arc::clone(&chosen.positions));
    let tables = own.beside(reference, chosen).await?;
    let mut reference_keys = Arc::clone(&holder.finish().keys) as Arc<dyn Columns>;
    if let Some(positions) = positions {
        reference_keys = Arc::new(ChosenColumns {
            read: reference_keys,
            positions,
        });
    }
    Ok(OpenTables::of_wording(
        tables,
        own_holder.finish(),
        reference_keys,
    ))
}

/// The signatures of the rows of `side`, if the corpus stores them.
pub(super) fn signatures(searched: &Searched, side: Side) -> Option<GivenColumn> {
    let column = searched.plan.append.as_ref()?.corpus.signatures.as_ref()?;
    let texts = searched.tables.texts()?.clone();
    let values = move |positions| Ok(Arc::new(texts.signatures(side, positions)?) as ArrayRef);
    Some(GivenColumn {
        name: column.name().to_owned(),
        values: Arc::new(values),
    })
}
