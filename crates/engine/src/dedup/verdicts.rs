//! The four columns that `deduplicate` adds.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, UInt32Array, new_null_array,
};
use arrow::compute::{concat, take};
use arrow::datatypes::{Field, SchemaRef};
use datafusion_common::Result;

use super::Tables;
use super::keys::Ranking;
use crate::dedup::{Keeper, Link};
use crate::index::{Columns, gather};
use crate::runtime::{Reservation, Resources};

/// The column whose value `duplicate_of` reports.
#[derive(Clone, Debug)]
pub struct IdColumn {
    pub field: Field,
    /// Whether the reference table has it too. If not, a match there is reported as NULL.
    pub in_reference: bool,
}

/// A row that others are dropped in favour of, by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum KeptRow {
    Own(u32),
    /// Positions run on from one reference table to the next.
    Reference(u32),
}

impl KeptRow {
    pub fn own(self) -> Option<u32> {
        match self {
            Self::Own(position) => Some(position),
            Self::Reference(_) => None,
        }
    }
}

/// A dropped row.
#[derive(Clone, Copy, Debug)]
pub struct Duplicate {
    pub position: u32,
    pub kept: KeptRow,
    pub similarity: f64,
    /// The kept row, and all that are dropped in its favour.
    pub group_size: u32,
    /// The kept row's place in `Verdicts::ids`.
    id_index: u32,
}

/// For each row: whether it is kept, and if not, in favour of which.
pub struct Verdicts {
    ranking: Arc<Ranking>,
    /// By rank.
    links: Vec<Option<Link>>,
    /// For each row that others are dropped in favour of: its place in `ids`, and its group's size.
    keepers: HashMap<Keeper, (u32, i64)>,
    ids: ArrayRef,
    _memory: Reservation,
}

impl Verdicts {
    pub(super) async fn new(
        resources: &Resources,
        tables: &Tables,
        ranking: Arc<Ranking>,
        id: Option<&IdColumn>,
        mut links: Vec<Option<Link>>,
        memory: Reservation,
    ) -> Result<Self> {
        compare_with_keepers(resources, tables, &ranking, &mut links).await?;
        let mut claimed: Vec<Keeper> = links.iter().flatten().map(|link| link.keeper).collect();
        claimed.sort_unstable();
        let (mut keepers, mut references, mut own) = (HashMap::new(), Vec::new(), Vec::new());
        for (at, group) in claimed.chunk_by(|a, b| a == b).enumerate() {
            keepers.insert(group[0], (at as u32, group.len() as i64 + 1));
            match group[0] {
                Keeper::Reference(position) => references.push(position),
                Keeper::Own(rank) => own.push(ranking.position_of[rank as usize]),
            }
        }
        let ids: ArrayRef = match id {
            None => Arc::new(Int64Array::from_iter_values(
                references.into_iter().chain(own).map(i64::from),
            )),
            Some(IdColumn {
                field: id,
                in_reference,
            }) => {
                let references = match *in_reference && !references.is_empty() {
                    true => {
                        tables
                            .reference
                            .columns
                            .take(resources, id, &references)
                            .await?
                    }
                    false => new_null_array(id.data_type(), references.len()),
                };
                concat(&[
                    &references,
                    &tables.own.staged.kept.take(resources, id, &own).await?,
                ])?
            }
        };
        Ok(Self {
            ranking,
            links,
            keepers,
            ids,
            _memory: memory,
        })
    }

    /// With each similarity turned into what the user calls it, such as a distance.
    pub fn reporting(mut self, value: impl Fn(f64) -> f64) -> Self {
        for link in self.links.iter_mut().flatten() {
            link.similarity = value(link.similarity);
        }
        self
    }

    /// Whether each row is kept, by position.
    pub fn keep_mask(&self) -> BooleanArray {
        let ranks = self.ranking.rank_of.iter();
        BooleanArray::new(
            ranks
                .map(|&rank| self.links[rank as usize].is_none())
                .collect(),
            None,
        )
    }

    pub fn largest_group(&self) -> usize {
        let sizes = self.keepers.values().map(|group| group.1 as usize);
        sizes.max().unwrap_or(self.links.len().min(1))
    }

    /// `None` if the row at `position` is kept.
    pub fn duplicate(&self, position: usize) -> Option<Duplicate> {
        let link = self.links[self.ranking.rank_of[position] as usize]?;
        let (id_index, group_size) = self.keepers[&link.keeper];
        Some(Duplicate {
            position: position as u32,
            kept: match link.keeper {
                Keeper::Own(rank) => KeptRow::Own(self.ranking.position_of[rank as usize]),
                Keeper::Reference(position) => KeptRow::Reference(position),
            },
            similarity: link.similarity,
            group_size: group_size as u32,
            id_index,
        })
    }

    /// By ascending position.
    pub fn duplicates(&self) -> impl Iterator<Item = Duplicate> {
        (0..self.links.len()).filter_map(|position| self.duplicate(position))
    }

    /// What `duplicate_of` says of each of `rows`: its kept row's id, or position.
    pub fn keeper_names(&self, rows: &[Duplicate]) -> Result<ArrayRef> {
        let places = UInt32Array::from_iter_values(rows.iter().map(|row| row.id_index));
        Ok(take(&self.ids, &places, None)?)
    }

    /// `batch`, which starts at position `first_row`, with the columns of `schema`.
    pub fn annotate(
        &self,
        schema: &SchemaRef,
        first_row: usize,
        batch: &RecordBatch,
    ) -> Result<RecordBatch> {
        let ranks = &self.ranking.rank_of[first_row..][..batch.num_rows()];
        let links = || ranks.iter().map(|&rank| self.links[rank as usize]);
        let keepers: UInt32Array = links()
            .map(|link| Some(self.keepers[&link?.keeper].0))
            .collect();
        let size = |(link, &rank): (Option<Link>, &u32)| {
            let keeper = link.map_or(Keeper::Own(rank), |link| link.keeper);
            self.keepers.get(&keeper).map_or(1, |group| group.1)
        };
        let added: [ArrayRef; 4] = [
            Arc::new(
                links()
                    .map(|link| Some(link.is_none()))
                    .collect::<BooleanArray>(),
            ),
            take(&self.ids, &keepers, None)?,
            Arc::new(
                links()
                    .map(|link| Some(link?.similarity))
                    .collect::<Float64Array>(),
            ),
            Arc::new(Int64Array::from_iter_values(links().zip(ranks).map(size))),
        ];
        let own = &schema.fields()[..schema.fields().len() - added.len()];
        let columns = own
            .iter()
            .map(|field| Arc::clone(&batch[field.name().as_str()]))
            .chain(added);
        Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect())?)
    }
}

/// Scores the links whose rows are joined only through others.
async fn compare_with_keepers(
    resources: &Resources,
    tables: &Tables,
    ranking: &Ranking,
    links: &mut [Option<Link>],
) -> Result<()> {
    let rows = tables.own.staged.rows as u32;
    let position = |rank: usize| ranking.position_of[rank];
    let mut open: Vec<(usize, &mut Link)> = (links.iter_mut().enumerate())
        .filter_map(|(rank, link)| {
            Some((rank, link.as_mut().filter(|link| link.similarity.is_nan())?))
        })
        .collect();
    let indexes: Vec<_> = tables
        .own
        .indexes
        .iter()
        .chain(&tables.reference.indexes)
        .cloned()
        .collect();
    let pair_bytes = 2 * size_of::<f64>() * tables.own.staged.dimension.unwrap_or(1);
    for chunk in open.chunks_mut((resources.memory.free() / 2 / pair_bytes).clamp(1024, 1 << 20)) {
        let ends = chunk.iter().flat_map(|(rank, link)| match link.keeper {
            Keeper::Own(keeper) => [position(*rank), position(keeper as usize)],
            Keeper::Reference(keeper) => [position(*rank), rows + keeper],
        });
        let ends: Vec<u32> = ends.collect();
        if let Some(scorer) = &tables.scorer {
            for ((_, link), ends) in chunk.iter_mut().zip(ends.chunks(2)) {
                link.similarity = scorer.score(ends[0], ends[1]);
            }
            continue;
        }
        let memory = resources.memory.reservation("scoring dropped rows");
        let vectors = gather(resources, &indexes, &ends, &memory).await?;
        for (at, (_, link)) in chunk.iter_mut().enumerate() {
            link.similarity = resources
                .kernel
                .cosine(vectors.get(2 * at), vectors.get(2 * at + 1));
        }
    }
    Ok(())
}
