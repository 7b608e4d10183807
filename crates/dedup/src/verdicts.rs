//! What became of each row, and the four columns that say so.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, new_null_array,
};
use arrow::compute::interleave;
use arrow::datatypes::{DataType, Field};
use datafusion_common::Result;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use sieve_runtime::{Columns, Reservation, Resources, SpillMap, cast};

use crate::links::{Keeper, Link, Links, PURPOSE, no_links};
use crate::ranking::Ranking;
use crate::{Keys, Row};

/// The kept rows' ids are held in arrays of this many, since one array of them all could outgrow its 32-bit offsets.
const IDS_PER_ARRAY: usize = 8192;

/// The column whose value names a kept row.
#[derive(Clone, Debug)]
pub struct IdColumn {
    /// Its name, and a type that holds the values of every table. That type must not be a dictionary.
    pub field: Field,
    /// The type that the ids are reported in, which may be a dictionary of that type.
    pub reported_type: DataType,
    /// Whether each reference table has it too. A match in one that does not is named NULL.
    pub in_references: Vec<bool>,
}

/// A dropped row.
#[derive(Clone, Copy, Debug)]
pub struct Duplicate {
    pub position: u32,
    /// The row that stands for it.
    pub kept: Row,
    /// The score of the two, as [`Verdicts::reporting`] has turned it.
    pub similarity: f64,
    /// The number of rows in its group: the kept row, and all that are dropped in its favour.
    pub group_size: u32,
    id_place: IdPlace,
}

/// An array of `Verdicts::ids`, and a row of it.
type IdPlace = (u32, u32);

/// The place of the NULL that a kept row has for its `duplicate_of`.
const NO_ID: IdPlace = (0, 0);

/// For each row: whether it is kept, and if not, in favour of which.
pub struct Verdicts {
    ranking: Arc<Ranking>,
    links: Links,
    /// For each row that others are dropped in favour of: where its id is, and the size of its group.
    keepers: SpillMap<Keeper, (IdPlace, u32)>,
    ids: Vec<ArrayRef>,
    reported_type: DataType,
    _memory: Reservation,
}

impl Verdicts {
    /// The verdicts that were drawn elsewhere. `dropped` gives the position of each dropped row, the row that stands for
    /// it, and their score.
    pub async fn of_duplicates(
        resources: &Resources,
        keys: &Keys,
        id: Option<&IdColumn>,
        mut dropped: BoxStream<'_, Result<Vec<(u32, Row, f64)>>>,
    ) -> Result<Self> {
        // The order of preference has done its work, so a row's rank can be its position.
        let ranking = Arc::new(Ranking::new(resources, keys, &[]).await?);
        let mut links = no_links(resources, keys.own_rows)?;
        while let Some(rows) = dropped.try_next().await? {
            for (position, kept, score) in rows {
                let keeper = match kept {
                    Row::Own(position) => Keeper::Own(position),
                    Row::Reference(position) => Keeper::Reference(position),
                };
                links[position as usize] = Some(Link { keeper, score });
            }
        }
        Self::new(resources, keys, ranking, id, links).await
    }

    pub(crate) async fn new(
        resources: &Resources,
        keys: &Keys,
        ranking: Arc<Ranking>,
        id: Option<&IdColumn>,
        links: Links,
    ) -> Result<Self> {
        let memory = resources.memory.reservation(PURPOSE);
        let mut claimed = resources.memory.vec(PURPOSE);
        claimed.reserve(links.iter().flatten().count())?;
        claimed.extend(links.iter().flatten().map(|link| link.keeper))?;
        claimed.sort_unstable();
        let mut keepers = resources.memory.map(PURPOSE);
        keepers.reserve(claimed.chunk_by(Keeper::eq).count())?;
        let id_type = id.map_or(&DataType::Int64, |id| id.field.data_type());
        let mut ids = vec![new_null_array(id_type, 1)];
        let table_of = |group: &[Keeper]| keys.locate(ranking.row(group[0])).0;
        let mut rest = &claimed[..];
        while !rest.is_empty() {
            let table = table_of(rest);
            let groups = rest.chunk_by(Keeper::eq).take(IDS_PER_ARRAY);
            let chunk = Vec::from_iter(groups.take_while(|group| table_of(group) == table));
            rest = &rest[chunk.iter().map(|group| group.len()).sum()..];
            let mut positions = Vec::with_capacity(chunk.len());
            for (at, group) in chunk.iter().enumerate() {
                let place = (ids.len() as u32, at as u32);
                keepers.insert(group[0], (place, group.len() as u32 + 1))?;
                let (Row::Own(position) | Row::Reference(position)) = ranking.row(group[0]);
                positions.push(position);
            }
            let array = match (id, table) {
                (None, _) => Arc::new(Int64Array::from_iter_values(
                    positions.into_iter().map(i64::from),
                )),
                (Some(id), None) => keys.own.take(resources, &id.field, &positions).await?,
                (Some(id), Some(table)) if id.in_references[table] => {
                    (keys.reference.take(resources, &id.field, &positions)).await?
                }
                (Some(_), Some(_)) => new_null_array(id_type, chunk.len()),
            };
            let held = memory.held_batch(&RecordBatch::try_from_iter([("id", array)])?)?;
            ids.push(Arc::clone(held.column(0)));
        }
        Ok(Self {
            ranking,
            links,
            keepers,
            ids,
            reported_type: id.map_or(DataType::Int64, |id| id.reported_type.clone()),
            _memory: memory,
        })
    }

    /// The same verdicts, with each score turned into the value that the user knows, such as a distance.
    pub fn reporting(mut self, value: impl Fn(f64) -> f64) -> Self {
        for link in self.links.iter_mut().flatten() {
            link.score = value(link.score);
        }
        self
    }

    /// Whether each row is kept, by position.
    pub fn keep_mask(&self) -> BooleanArray {
        self.ranking.keep_mask(&self.links)
    }

    /// The most rows that one row stands for, counting itself.
    pub fn largest_group(&self) -> usize {
        let sizes = self.keepers.iter().map(|(_, group)| group.1 as usize);
        sizes.max().unwrap_or(self.links.len().min(1))
    }

    /// What became of the row at `position`, or `None` if it is kept.
    pub fn duplicate(&self, position: usize) -> Option<Duplicate> {
        let link = self.links[self.ranking.rank_of[position] as usize]?;
        let (id_place, group_size) = self
            .keepers
            .get(&link.keeper)
            .expect("each link's keeper has a group");
        Some(Duplicate {
            position: position as u32,
            kept: self.ranking.row(link.keeper),
            similarity: link.score,
            group_size,
            id_place,
        })
    }

    /// The dropped rows, by ascending position.
    pub fn duplicates(&self) -> impl Iterator<Item = Duplicate> {
        (0..self.links.len()).filter_map(|position| self.duplicate(position))
    }

    /// The id of the row that stands for each of `rows`, or its position if there are no ids.
    pub fn keeper_names(&self, rows: &[Duplicate]) -> Result<ArrayRef> {
        self.ids_at(rows.iter().map(|row| row.id_place))
    }

    fn ids_at(&self, places: impl Iterator<Item = IdPlace>) -> Result<ArrayRef> {
        let arrays: Vec<&dyn Array> = self.ids.iter().map(AsRef::as_ref).collect();
        let places = places.map(|(array, row)| (array as usize, row as usize));
        let ids = interleave(&arrays, &Vec::from_iter(places))?;
        Ok(cast(&ids, &self.reported_type)?)
    }

    /// The columns `keep`, `duplicate_of`, `duplicate_similarity` and `group_size` of `rows` rows from `first_row` on.
    pub fn columns(&self, first_row: usize, rows: usize) -> Result<[ArrayRef; 4]> {
        let positions = first_row..first_row + rows;
        let verdicts: Vec<_> = positions.clone().map(|at| self.duplicate(at)).collect();
        let size = |(position, verdict): (usize, &Option<Duplicate>)| match verdict {
            Some(duplicate) => duplicate.group_size,
            None => {
                let keeper = Keeper::Own(self.ranking.rank_of[position]);
                self.keepers.get(&keeper).map_or(1, |group| group.1)
            }
        };
        let keep = verdicts.iter().map(|verdict| Some(verdict.is_none()));
        let id_places = verdicts.iter().map(|v| v.map_or(NO_ID, |row| row.id_place));
        let similarities = verdicts.iter().map(|v| v.map(|row| row.similarity));
        let sizes = positions.zip(&verdicts).map(size).map(i64::from);
        Ok([
            Arc::new(BooleanArray::from_iter(keep)),
            self.ids_at(id_places)?,
            Arc::new(Float64Array::from_iter(similarities)),
            Arc::new(Int64Array::from_iter_values(sizes)),
        ])
    }
}
