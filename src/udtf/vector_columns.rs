//! Gives each relation of a call a column of vectors, from whatever form it holds them in.

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::RelationPlannerContext;
use sieve_runtime::message;
use sieve_runtime::messages::{DECODED_SUFFIX, column_list};

use super::lookup::{TableLookup, wait_for};
use super::relation::Relation;
use crate::vector_forms::{Encoding, FoundVectors, WantedVectors};

/// The name by which the user knows the vectors in `column`.
pub(super) fn stored_name(column: &str) -> &str {
    column.strip_suffix(DECODED_SUFFIX).unwrap_or(column)
}

/// Where to get the session, which is needed only to read a relation's first rows.
#[derive(Clone, Copy)]
pub(crate) enum SessionSource<'a> {
    Sql(&'a dyn RelationPlannerContext),
    State(&'a SessionState),
}

impl SessionSource<'_> {
    pub fn state(self) -> Result<SessionState> {
        match self {
            Self::Sql(context) => TableLookup::session(context),
            Self::State(state) => Ok(state.clone()),
        }
    }
}

pub(crate) struct VectorColumns<'a> {
    pub session: SessionSource<'a>,
    pub encoding: Option<Encoding>,
    /// Whether the decoded vectors go beside the columns that they come from, or in their place.
    pub keeps_stored: bool,
}

impl VectorColumns<'_> {
    /// The vector column of `relation`: `name`, or else the only one, or else the one called `hint`.
    /// If the vectors have to be decoded, `relation` gains the column.
    pub fn of(
        &self,
        relation: &mut Relation,
        name: Option<&str>,
        hint: Option<&str>,
    ) -> Result<FieldRef> {
        let FoundVectors {
            mut name,
            expr,
            mut columns,
            note,
            ..
        } = self.find(relation, name, hint)?;
        if let Some(note) = note {
            note.warn();
        }
        if !matches!(expr, Expr::Column(_)) {
            if self.keeps_stored && std::mem::take(&mut columns).contains(&name) {
                name += DECODED_SUFFIX;
            }
            relation.add_column(&name, expr, &columns)?;
        }
        relation.column(&name).cloned()
    }

    pub fn find(
        &self,
        relation: &Relation,
        name: Option<&str>,
        hint: Option<&str>,
    ) -> Result<FoundVectors> {
        let wanted = WantedVectors {
            table: relation.describe(),
            column: name.map(str::to_owned),
            hint: hint.map(str::to_owned),
            encoding: self.encoding,
        };
        if let Some(found) = wanted.find_plain(relation.plan.schema())? {
            return Ok(found);
        }
        let state = self.session.state()?;
        let plan = relation.plan.clone();
        match wait_for(async move { wanted.find(&state, &plan).await })? {
            Some(found) => Ok(found),
            None => {
                let others = match self.session {
                    SessionSource::Sql(_) => {
                        message!(
                            "To compare texts, give {METRIC} 'jaccard', or embed() them in a subquery"
                        )
                    }
                    SessionSource::State(_) => {
                        message!(
                            "To compare texts, name their column with {TEXT}, and for pictures give {IMAGE}"
                        )
                    }
                };
                let fields = relation.plan.schema().fields().iter();
                let fault = format!(
                    "{} holds no vectors; its columns are {}. ",
                    relation.describe(),
                    column_list(fields.map(|field| field.name()))
                );
                let stored =
                    message!(". If a column does hold vectors, give {COLUMN} and {ENCODING}");
                Err(others.after(fault).followed_by(&stored).into_plan_error())
            }
        }
    }
}
