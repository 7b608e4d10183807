//! What one search found, whether this process holds it or a cluster does.

use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use futures::StreamExt;
use sieve_dedup::{Deduplication, IdColumn, Keys, Row, Rule, Side, Verdicts};
use sieve_runtime::Resources;

use super::remote::{Question, RemoteTables, Search, Wanted};
use super::{Deduplicate, OpenTables};
use crate::packed::unpack;

/// Its methods are those of [`Deduplication`].
pub enum Matches {
    Here(Box<Deduplication>),
    /// The executors search when they are first asked for a decision.
    Remote {
        tables: Arc<RemoteTables>,
        keys: Keys,
        search: Search,
    },
}

impl Matches {
    /// The threshold of the search, as the least score of a match.
    pub fn least_score(&self) -> f64 {
        match self {
            Self::Here(found) => found.test().tau(),
            Self::Remote { search, .. } => search.least_score,
        }
    }

    /// Adds the matches in a corpus that the search missed for the rows that it keeps.
    pub async fn look_again(
        &mut self,
        operator: &Deduplicate,
        resources: &Resources,
        tables: &OpenTables,
    ) -> Result<()> {
        match self {
            Self::Here(found) => operator.look_again(resources, tables, found).await?,
            Self::Remote { search, .. } => search.looks_again = true,
        }
        Ok(())
    }

    pub async fn keep_mask(
        &self,
        resources: &Resources,
        rule: Rule,
        least_score: f64,
    ) -> Result<BooleanArray> {
        match self {
            Self::Here(found) => found.keep_mask(resources, rule, least_score).await,
            Self::Remote {
                tables,
                keys,
                search,
            } => {
                let question = Question::Decision(*search, Wanted::KeepMask(rule, least_score));
                let bits: Vec<u8> = tables.value(question).await?;
                Ok(BooleanBuffer::new(bits.into(), 0, keys.own_rows).into())
            }
        }
    }

    pub async fn verdicts(
        &self,
        resources: &Resources,
        rule: Rule,
        least_score: f64,
        id: Option<&IdColumn>,
    ) -> Result<Verdicts> {
        match self {
            Self::Here(found) => found.verdicts(resources, rule, least_score, id).await,
            Self::Remote {
                tables,
                keys,
                search,
            } => {
                let question = Question::Decision(*search, Wanted::Duplicates(rule, least_score));
                let dropped = tables.ask(question).await?.map(|chunk| unpack(&chunk?));
                Verdicts::of_duplicates(resources, keys, id, dropped.boxed()).await
            }
        }
    }

    pub async fn refused_rows(&self, side: Side) -> Result<Vec<u32>> {
        match self {
            Self::Here(found) => Ok(found.refused_rows(side).collect()),
            Self::Remote { tables, search, .. } => {
                (tables.value(Question::Decision(*search, Wanted::Refused(side)))).await
            }
        }
    }

    /// The score of each pair of a position in the table and another row, whether or not they match.
    pub async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        match self {
            Self::Here(found) => found.similarity().scores(resources, pairs).await,
            Self::Remote { tables, .. } => tables.value(Question::Scores(pairs.to_vec())).await,
        }
    }
}
