//! Opens the tables of a run that appends texts. The corpus's stored signatures choose which of its rows are read.

use std::sync::Arc;

use datafusion::common::Result;
use sieve_corpus::{ChosenColumns, SignatureColumn, only_at};
use sieve_dedup::Side;
use sieve_lance::Dataset;
use sieve_runtime::Columns;
use sieve_shingles::{Measure, SignedRows};

use super::{Deduplicate, OpenTables};
use crate::physical_plan::{Run, recall_under};

/// A corpus that stores a signature of each row. It is the operator's one reference table.
#[derive(Clone, Debug)]
pub struct SignedCorpus {
    pub column: SignatureColumn,
    /// On the first day there is none.
    pub dataset: Option<Dataset>,
}

impl Deduplicate {
    /// Reads the table with its signatures, and those rows of `corpus` that it may match.
    pub(super) async fn open_signed(
        &self,
        run: &Run,
        measure: Measure,
        corpus: &SignedCorpus,
    ) -> Result<OpenTables> {
        let resources = &run.resources;
        let column = &corpus.column;
        let (own_holder, own) = self.columns.watch(run, 0, &run.children[0])?;
        let own = SignedRows::read(resources, measure, own).await?;

        let mut reference = Arc::clone(&run.children[1]);
        let mut chosen = None;
        let mut needs_signing = false;
        if let Some(dataset) = &corpus.dataset {
            needs_signing = !column.is_in(dataset);
            // The arrivals' bands are held in memory, which is not worth it to spare the reading of a smaller corpus.
            if !needs_signing
                && own.rows() <= dataset.count_rows().await?
                && let Some(tau) = self.spec.tau
                && let Some(probe) = own.probe(tau, recall_under(self.spec.window)).await?
            {
                chosen = column.candidates(resources, dataset, probe).await?;
                needs_signing = chosen.is_none();
            }
            if let Some(chosen) = &chosen {
                let count = chosen.positions.len();
                log::info!("reading {count} of the corpus's {} rows", chosen.table_rows);
                reference = only_at(reference, dataset, &chosen.positions).await?;
            }
        }
        let (holder, reference) = self.columns.watch(run, 1, &reference)?;
        let positions = chosen.as_ref().map(|chosen| Arc::clone(&chosen.positions));
        let texts = own.beside(reference, chosen).await?;
        let mut reference_keys = Arc::clone(&holder.finish().keys) as Arc<dyn Columns>;
        if let Some(positions) = positions {
            reference_keys = Arc::new(ChosenColumns {
                read: reference_keys,
                positions,
            });
        }
        let mut tables = OpenTables::of_wording(texts, own_holder.finish(), reference_keys);
        tables.signed.push(Side::Own);
        if needs_signing {
            tables.signed.push(Side::Reference);
        }
        Ok(tables)
    }
}
