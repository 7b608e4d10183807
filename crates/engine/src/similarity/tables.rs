//! The vectors of a deduplication: the table's own, and those of its reference tables.

use std::sync::Arc;

use datafusion_common::Result;
use sieve_dedup::{Keys, Row, Side};
use sieve_runtime::Resources;

use crate::index::transient::{self, Layout, Staged};
use crate::index::{Index, OpenCorpus, Partition, check_row_count};
use crate::metric::StandIns;
use crate::search::Scorer;
use crate::vectors::{RowSet, check_lengths};

/// The rows to deduplicate, read and indexed.
#[derive(Clone)]
pub struct Table {
    pub staged: Arc<Staged>,
    /// The table's one index, as the list that a search takes.
    pub indexes: [Arc<Index>; 1],
}

impl Table {
    pub async fn new(resources: &Resources, staged: Arc<Staged>, layout: Layout) -> Result<Self> {
        let index = transient::build(resources, &staged, layout).await?;
        Ok(Self {
            staged,
            indexes: [Arc::new(index)],
        })
    }

    /// The same table with only the `wanted` positions in its index, so that only they are searched for.
    pub fn only(&self, wanted: impl Fn(usize) -> bool) -> Self {
        let select = |set: &RowSet| {
            let rows = (0..set.len()).filter(|&row| wanted(set.labels[row] as usize));
            Partition::from(set.select(rows))
        };
        let mut index = Index::empty(self.staged.rows, self.staged.dimension);
        index.push_segment(None, self.usable_sets().map(select), None);
        Self {
            staged: Arc::clone(&self.staged),
            indexes: [Arc::new(index)],
        }
    }

    fn usable_sets(&self) -> impl Iterator<Item = &RowSet> {
        (self.indexes[0].partitions.iter()).filter_map(Partition::loaded)
    }
}

/// A table and its reference tables, ready to be searched at any threshold.
#[derive(Clone)]
pub struct Tables {
    pub own: Table,
    pub reference: OpenCorpus,
    /// Under a metric other than the cosine, the indexes hold stand-ins and this scores the stored vectors.
    pub(super) stand_ins: Option<Arc<StandIns>>,
}

impl Tables {
    pub fn new(
        own: Table,
        reference: OpenCorpus,
        stand_ins: Option<Arc<StandIns>>,
    ) -> Result<Self> {
        check_lengths(
            ("the table", own.staged.dimension),
            ("the reference table", reference.dimension()),
        )?;
        check_row_count(own.staged.rows + reference.rows())?;
        Ok(Self {
            own,
            reference,
            stand_ins,
        })
    }

    /// The length of the table's vectors as they are stored, which a stand-in's may exceed.
    pub fn stored_dimension(&self) -> Option<usize> {
        let indexed = self.own.staged.dimension;
        (self.stand_ins.as_ref()).map_or(indexed, |stand_ins| stand_ins.dimension)
    }

    /// The columns that were kept beside the vectors.
    pub fn keys(&self) -> Keys {
        Keys {
            own: Arc::clone(&self.own.staged.kept),
            own_rows: self.own.staged.rows,
            reference: Arc::clone(&self.reference.columns) as _,
            reference_rows: (self.reference.indexes.iter().map(|index| index.rows)).collect(),
        }
    }

    pub(super) fn scorer(&self) -> Option<Arc<dyn Scorer>> {
        self.stand_ins.clone().map(|stand_ins| stand_ins as _)
    }

    /// Numbers the rows of both sides together, the table's own first.
    pub(super) fn position(&self, row: Row) -> u32 {
        match row {
            Row::Own(position) => position,
            Row::Reference(position) => self.own.staged.rows as u32 + position,
        }
    }

    /// The ascending positions of the rows of `side` that would not match their own copies at `tau`. Those are the
    /// unusable rows, and under the dot product the short ones too.
    ///
    /// It is `None` for reference tables whose vectors have not all been read.
    pub fn unmatchable_rows(&self, side: Side, tau: f64) -> Result<Option<Vec<u32>>> {
        let rows = match side {
            Side::Own => self.own.staged.rows,
            Side::Reference => self.reference.rows(),
        };
        let mut matches_itself = vec![false; rows];
        if let Some(stand_ins) = &self.stand_ins {
            for (at, matches) in matches_itself.iter_mut().enumerate() {
                *matches = stand_ins.matches_itself(self.position(side.row(at as u32)), tau)?;
            }
        } else if side == Side::Own {
            for &position in self.own.usable_sets().flat_map(|set| set.labels.iter()) {
                matches_itself[position as usize] = true;
            }
        } else {
            return Ok(None);
        }
        let positions = (0..rows as u32).filter(|&at| !matches_itself[at as usize]);
        Ok(Some(positions.collect()))
    }
}
