//! The one answer to "do these two rows match?".

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arrow::datatypes::Field;
use arrow::row::{RowConverter, SortField};
use datafusion_common::Result;
use sieve_runtime::{Columns, Resources, SpillMap, SpillVec, position_ranges};

use crate::condition::Condition;
use crate::encoded_keys::EncodedKeys;
use crate::{Keys, Predicate, Row};

const PURPOSE: &str = "the groups that rows match within";

/// Two rows match if they are allowed to, their score reaches the threshold, and the second condition holds for them.
///
/// A similarity applies the first two. This crate applies the third, to the pairs that are listed and again wherever it
/// compares rows of the crowd, whose pairs never become edges.
#[derive(Clone, Debug)]
pub struct PairTest {
    tau: f64,
    groups: Option<Arc<Groups>>,
    condition: Option<Arc<Condition>>,
}

/// Each row's value of the `within` column as a number, by position.
#[derive(Debug)]
struct Groups {
    own: SpillVec<u32>,
    reference: SpillVec<u32>,
}

impl PairTest {
    /// Any two different rows match if they score `tau` or more.
    pub fn new(tau: f64) -> Self {
        Self {
            tau,
            groups: None,
            condition: None,
        }
    }

    /// The same test, with `predicate` as its second condition, or with none.
    pub fn confirmed_by(self, keys: &Keys, predicate: Option<Predicate>) -> Self {
        Self {
            condition: predicate.map(|predicate| Arc::new(Condition::new(predicate, keys))),
            ..self
        }
    }

    pub(crate) fn without_condition(&self) -> Self {
        Self {
            condition: None,
            ..self.clone()
        }
    }

    pub(crate) fn condition(&self) -> Option<&Arc<Condition>> {
        self.condition.as_ref()
    }

    /// The same test, for rows that are also equal in the column `within`. Nulls are equal, as in GROUP BY.
    pub async fn within(
        self,
        resources: &Resources,
        keys: &Keys,
        within: Option<&Field>,
    ) -> Result<Self> {
        let Some(within) = within else {
            return Ok(self);
        };

        let mut numbering = Numbering {
            field: within,
            converter: RowConverter::new(vec![SortField::new(within.data_type().clone())])?,
            values: EncodedKeys::new(&resources.memory, PURPOSE),
            numbers: resources.memory.map(PURPOSE),
            hasher: RandomState::new(),
        };
        let groups = Groups {
            own: numbering.of(resources, &*keys.own, keys.own_rows).await?,
            reference: (numbering.of(resources, &*keys.reference, keys.all_reference_rows()))
                .await?,
        };
        Ok(Self {
            groups: Some(Arc::new(groups)),
            ..self
        })
    }

    /// The same test at another threshold.
    pub fn at(&self, tau: f64) -> Self {
        Self {
            tau,
            ..self.clone()
        }
    }

    /// The least score of a match.
    #[inline]
    pub fn tau(&self) -> f64 {
        self.tau
    }

    /// Whether the table's row at `position` may match `other`. It is cheap, so ask it before scoring the pair.
    #[inline]
    pub fn allows(&self, position: u32, other: Row) -> bool {
        other != Row::Own(position) && self.group(other) == self.group(Row::Own(position))
    }

    /// The group of a row of either side. Only rows of one group are allowed to match.
    #[inline]
    pub fn group(&self, row: Row) -> u32 {
        self.groups.as_ref().map_or(0, |groups| match row {
            Row::Own(position) => groups.own[position as usize],
            Row::Reference(position) => groups.reference[position as usize],
        })
    }

    /// Whether an allowed pair with this score is a match.
    #[inline]
    pub fn is_reached_by(&self, score: f64) -> bool {
        score >= self.tau
    }

    /// The group of each row of the table by position, or nothing when all are in one. Only rows of one group are
    /// allowed to match, so a search can pass over the others in bulk.
    #[inline]
    pub fn groups(&self) -> &[u32] {
        self.groups.as_ref().map_or(&[], |groups| &groups.own)
    }
}

/// Gives each distinct value of a column a number, which is the same in every table.
struct Numbering<'a> {
    field: &'a Field,
    converter: RowConverter,
    values: EncodedKeys,
    /// The number of each value by its hash, or by the next free one if another value has that.
    numbers: SpillMap<u64, u32>,
    hasher: RandomState,
}

impl Numbering<'_> {
    async fn of(
        &mut self,
        resources: &Resources,
        table: &dyn Columns,
        rows: usize,
    ) -> Result<SpillVec<u32>> {
        let mut numbered = resources.memory.vec(PURPOSE);
        numbered.reserve(rows)?;
        for positions in position_ranges(rows) {
            let values = table.take(resources, self.field, &positions).await?;
            for value in &self.converter.convert_columns(&[values])? {
                numbered.push(self.number(value.data())?)?;
            }
        }
        Ok(numbered)
    }

    fn number(&mut self, value: &[u8]) -> Result<u32> {
        let mut hash = self.hasher.hash_one(value);
        while let Some(number) = self.numbers.get(&hash) {
            if self.values.get(number) == value {
                return Ok(number);
            }
            hash = hash.wrapping_add(1);
        }
        let number = self.values.push(value)?;
        self.numbers.insert(hash, number)?;
        Ok(number)
    }
}
