//! What became of each row, and the four columns that say so.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Float64Array, Int64Array, new_null_array};
use arrow::compute::interleave;
use arrow::datatypes::{DataType, Field};
use datafusion_common::Result;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use sieve_runtime::{Columns, Reservation, Resources, array_bytes, cast};

use crate::links::{Keeper, Link, Links};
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
    keepers: HashMap<Keeper, (IdPlace, u32)>,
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
        let bytes = keys.own_rows * (size_of::<Option<Link>>() + 2 * size_of::<u32>());
        let memory = resources.memory.reserve("the rows' verdicts", bytes)?;
        // The order of preference has done its work, so a row's rank can be its position.
        let ranking = Arc::new(Ranking::new(resources, keys, &[]).await?);
        let mut links: Links = vec![None; keys.own_rows];
        while let Some(rows) = dropped.try_next().await? {
            for (position, kept, score) in rows {
                let keeper = match kept {
                    Row::Own(position) => Keeper::Own(position),
                    Row::Reference(position) => Keeper::Reference(position),
                };
                links[position as usize] = Some(Link { keeper, score });
            }
        }
        Self::new(resources, keys, ranking, id, links, memory).await
    }

    pub(crate) async fn new(
        resources: &Resources,
        keys: &Keys,
        ranking: Arc<Ranking>,
        id: Option<&IdColumn>,
        links: Links,
        memory: Reservation,
    ) -> Result<Self> {
        let mut claimed: Vec<Keeper> = links.iter().flatten().map(|link| link.keeper).collect();
        claimed.sort_unstable();
        let groups: Vec<&[Keeper]> = claimed.chunk_by(|a, b| a == b).collect();
        // A hash table may have twice as many slots as entries.
        memory.grow(2 * groups.len() * size_of::<(Keeper, IdPlace, u32)>())?;
        let mut keepers = HashMap::with_capacity(groups.len());
        let id_type = id.map_or(&DataType::Int64, |id| id.field.data_type());
        let mut ids = vec![new_null_array(id_type, 1)];
        let table_of = |group: &[Keeper]| keys.locate(ranking.row(group[0])).0;
        let by_table = Vec::from_iter(groups.chunk_by(|a, b| table_of(a) == table_of(b)));
        for chunk in Vec::from_iter(by_table.iter().flat_map(|own| own.chunks(IDS_PER_ARRAY))) {
            let mut positions = Vec::with_capacity(chunk.len());
            for (at, group) in chunk.iter().enumerate() {
                let place = (ids.len() as u32, at as u32);
                keepers.insert(group[0], (place, group.len() as u32 + 1));
                let (Row::Own(position) | Row::Reference(position)) = ranking.row(group[0]);
                positions.push(position);
            }
            let array = match (id, table_of(chunk[0])) {
                (None, _) => Arc::new(Int64Array::from_iter_values(
                    positions.into_iter().map(i64::from),
                )),
                (Some(id), None) => keys.own.take(resources, &id.field, &positions).await?,
                (Some(id), Some(table)) if id.in_references[table] => {
                    (keys.reference.take(resources, &id.field, &positions)).await?
                }
                (Some(_), Some(_)) => new_null_array(id_type, chunk.len()),
            };
            memory.grow(array_bytes(&array))?;
            ids.push(array);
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
        let sizes = self.keepers.values().map(|group| group.1 as usize);
        sizes.max().unwrap_or(self.links.len().min(1))
    }

    /// What became of the row at `position`, or `None` if it is kept.
    pub fn duplicate(&self, position: usize) -> Option<Duplicate> {
        let link = self.links[self.ranking.rank_of[position] as usize]?;
        let (id_place, group_size) = self.keepers[&link.keeper];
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
