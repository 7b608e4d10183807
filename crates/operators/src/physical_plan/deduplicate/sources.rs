//! `duplicate_source`: which table a dropped row's kept row is in.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::datatypes::UInt32Type;
use serde::{Deserialize, Serialize};
use sieve_dedup::{Row, Verdicts};

use super::OpenTables;

/// What the tables of a deduplication are called.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SourceNames {
    pub inputs: Vec<String>,
    pub references: Vec<String>,
}

impl SourceNames {
    /// The inputs are read as one table, in which this column has each row's index in `inputs`.
    pub const INPUT_NUMBER: &'static str = "__sieve_input_number";
}

/// The names, with the positions at which their tables end.
pub(super) struct Sources {
    names: SourceNames,
    input_ends: Vec<usize>,
    reference_ends: Vec<usize>,
}

impl Sources {
    pub fn new(names: &SourceNames, tables: &OpenTables) -> Self {
        let mut input_rows = vec![0; names.inputs.len()];
        for batch in tables.own.kept.batches() {
            let numbers = batch[SourceNames::INPUT_NUMBER].as_primitive::<UInt32Type>();
            (numbers.values().iter()).for_each(|&input| input_rows[input as usize] += 1);
        }
        Self {
            names: names.clone(),
            input_ends: running_sums(input_rows.into_iter()),
            reference_ends: running_sums(tables.keys.reference_rows.iter().copied()),
        }
    }

    /// The column for the rows at `positions`.
    pub fn of(&self, verdicts: &Verdicts, positions: impl Iterator<Item = usize>) -> ArrayRef {
        let name = |position| {
            let (names, ends, kept) = match verdicts.duplicate(position)?.kept {
                Row::Own(kept) => (&self.names.inputs, &self.input_ends, kept),
                Row::Reference(kept) => (&self.names.references, &self.reference_ends, kept),
            };
            names.get(ends.partition_point(|&end| end <= kept as usize))
        };
        Arc::new(positions.map(name).collect::<StringArray>())
    }
}

fn running_sums(counts: impl Iterator<Item = usize>) -> Vec<usize> {
    let add = |sum: &mut usize, count| {
        *sum += count;
        Some(*sum)
    };
    counts.scan(0, add).collect()
}
