//! Chooses among the places that could hold a table's vectors.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::{DFSchema, DataFusionError, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use sieve_runtime::list_types::{element_type, is_vector, vector_columns};
use sieve_runtime::messages::Message;
use sieve_runtime::{message, option_error};

use super::candidates::{inside, numbered_columns};
use super::decode::VectorForm;
use super::encoding::Encoding;
use super::path::ColumnPath;
use super::reading::{self, Doubt, Likelihood, SHORTEST, SHORTEST_OF_INTEGERS, VectorReading};
use super::sample;
use super::to_vector::to_vector;

/// This many numbered columns are hardly anything but the dimensions of a vector.
const SURELY_DIMENSIONS: usize = 16;

/// A table's vectors.
#[derive(Clone, Debug)]
pub struct FoundVectors {
    /// The column or path, or `emb_*` for a column for each dimension.
    pub name: String,
    /// An expression that gives a list of numbers for each row.
    pub expr: Expr,
    /// The columns that hold nothing but these vectors.
    pub columns: Vec<String>,
    /// A warning for the user, if the table could have been read in another way.
    pub note: Option<Message>,
    /// Whether they are so few numbers that they may well be something else.
    pub is_doubtful: bool,
}

/// What the user has said about a table's vectors.
#[derive(Clone, Debug, Default)]
pub struct WantedVectors {
    /// What errors call the table.
    pub table: String,
    /// A column, a path into one, or the start of the names of a column for each dimension.
    pub column: Option<String>,
    /// The column to take if there are several, and none was named.
    pub hint: Option<String>,
    pub encoding: Option<Encoding>,
}

/// Finds the likeliest vectors of `table`, if it clearly holds any.
pub async fn find_vectors(
    state: &SessionState,
    table: &LogicalPlan,
) -> Result<Option<FoundVectors>> {
    let wanted = WantedVectors {
        table: "the table".to_owned(),
        ..WantedVectors::default()
    };
    let found = wanted.find(state, table).await?;
    Ok(found.filter(|found| !found.is_doubtful))
}

struct VectorCandidate {
    place: ColumnPath,
    columns: Vec<String>,
    is_numbered: bool,
}

impl From<ColumnPath> for VectorCandidate {
    fn from(place: ColumnPath) -> Self {
        let is_column = matches!(place.expr, Expr::Column(_));
        Self {
            columns: Vec::from_iter(is_column.then(|| place.name.clone())),
            place,
            is_numbered: false,
        }
    }
}

impl WantedVectors {
    /// Finds the vectors if they are a column of lists of floats, which the schema alone shows.
    pub fn find_plain(&self, schema: &DFSchema) -> Result<Option<FoundVectors>> {
        let is_plain = |place: &ColumnPath| {
            matches!(place.expr, Expr::Column(_))
                && element_type(&place.data_type).is_some_and(|number| !number.is_integer())
        };
        let mut places: Vec<ColumnPath> = match &self.column {
            _ if self.encoding.is_some() => return Ok(None),
            Some(name) => ColumnPath::resolve(schema, name).into_iter().collect(),
            None => (0..schema.fields().len())
                .filter(|&at| is_vector(schema.field(at).data_type()))
                .map(|at| ColumnPath::column(schema, at))
                .collect(),
        };
        places.retain(is_plain);
        let names: Vec<&str> = places.iter().map(|place| place.name.as_str()).collect();
        let Some(at) = self.only(&names)? else {
            return Ok(None);
        };
        let VectorCandidate { place, columns, .. } = places.swap_remove(at).into();
        Ok(Some(FoundVectors {
            name: place.name,
            expr: place.expr,
            columns,
            note: None,
            is_doubtful: false,
        }))
    }

    /// Finds the vectors in `column`, or else the likeliest. Returns `None` if no column is named
    /// and the table holds none. Unless they are a plain list of floats, this reads the table's
    /// first rows.
    pub async fn find(
        &self,
        state: &SessionState,
        table: &LogicalPlan,
    ) -> Result<Option<FoundVectors>> {
        if let Some(found) = self.find_plain(table.schema())? {
            return Ok(Some(found));
        }
        let mut candidates = self.candidates(table.schema())?;
        // Lists of integers can be used unseen, so a slow query is not run twice for them.
        let is_worth_reading = sample::is_quick(table)
            || !candidates
                .iter()
                .any(|c| !c.is_numbered && is_vector(&c.place.data_type));
        let values = if is_worth_reading && !candidates.is_empty() {
            let exprs = candidates.iter().map(|c| c.place.expr.clone()).collect();
            sample::first_values(state, table, exprs).await?
        } else {
            None
        };
        let mut readings = Vec::new();
        for (at, candidate) in candidates.iter().enumerate() {
            let values = values.as_ref().map_or(&[][..], |values| &values[at]);
            readings.push(self.reading(candidate, values)?);
        }
        let best = readings.iter().map(|reading| reading.likelihood).max();
        let is_named = self.column.is_some() && candidates.len() == 1;
        let likeliest: Vec<usize> = (0..readings.len())
            .filter(|&at| Some(readings[at].likelihood) == best)
            .filter(|_| is_named || best > Some(Likelihood::Unlikely))
            .collect();
        let names: Vec<&str> = (likeliest
            .iter()
            .map(|&at| candidates[at].place.name.as_str()))
        .collect();
        let Some(at) = self.only(&names)?.map(|at| likeliest[at]) else {
            return match &self.column {
                Some(name) => Err(self.holds_no_vectors(table.schema(), name)),
                None => Ok(None),
            };
        };
        let candidate = candidates.swap_remove(at);
        let reading = readings.swap_remove(at);
        if let (Some(name), Some(values)) = (&self.column, &values)
            && reading::is_prose(&values[at], &reading)?
        {
            return Err(self.holds_no_vectors(table.schema(), name));
        }
        self.accept(candidate, reading).map(Some)
    }

    fn candidates(&self, schema: &DFSchema) -> Result<Vec<VectorCandidate>> {
        let mut numbered = numbered_columns(schema);
        let places: Vec<ColumnPath> = match &self.column {
            None => (0..schema.fields().len())
                .map(|at| ColumnPath::column(schema, at))
                .collect(),
            Some(name) => {
                let stem = |name: &str| name.trim_end_matches(['*', '_', '.']).to_lowercase();
                let place = ColumnPath::resolve(schema, name);
                numbered.retain(|set| place.is_err() && stem(&set.prefix) == stem(name));
                match place {
                    Err(error) if numbered.is_empty() => {
                        return plan_err!("{} has {}", self.table, error.message());
                    }
                    place => place.into_iter().collect(),
                }
            }
        };
        let numbered = numbered.into_iter().map(|set| VectorCandidate {
            place: set.list,
            columns: set.names,
            is_numbered: true,
        });
        Ok((places
            .into_iter()
            .flat_map(inside)
            .map(VectorCandidate::from))
        .chain(numbered)
        .collect())
    }

    fn reading(&self, candidate: &VectorCandidate, values: &[ArrayRef]) -> Result<VectorReading> {
        let form = VectorForm::of(&candidate.place.data_type).unwrap_or(VectorForm::Nothing);
        let mut reading = VectorReading::of(form, values, self.encoding)?;
        if candidate.is_numbered {
            reading.likelihood = match (candidate.columns.len(), reading.likelihood) {
                (SHORTEST.., Likelihood::Floats) | (SHORTEST_OF_INTEGERS.., _) => {
                    Likelihood::Columns
                }
                _ => Likelihood::Unlikely,
            };
        }
        Ok(reading)
    }

    /// Picks the one of the equally likely `names` that is meant, or returns `None` if there are
    /// none.
    fn only(&self, names: &[&str]) -> Result<Option<usize>> {
        let is_hinted = |name: &&str| {
            self.hint
                .as_ref()
                .is_some_and(|h| h.eq_ignore_ascii_case(name))
        };
        match (names, names.iter().position(is_hinted)) {
            ([], _) => Ok(None),
            ([_], _) => Ok(Some(0)),
            (_, Some(at)) => Ok(Some(at)),
            (_, None) => Err(option_error!(
                "{} has several vector columns, {}; name one with {COLUMN}",
                self.table,
                names.join(", ")
            )),
        }
    }

    fn accept(&self, candidate: VectorCandidate, reading: VectorReading) -> Result<FoundVectors> {
        let (
            ColumnPath {
                name,
                expr,
                data_type,
            },
            table,
        ) = (candidate.place, &self.table);
        let is_guess = !matches!(expr, Expr::Column(_))
            && self
                .column
                .as_ref()
                .is_none_or(|named| named.len() < name.len() && !candidate.is_numbered);
        let is_doubtful = reading.likelihood == Likelihood::Columns
            && candidate.columns.len() < SURELY_DIMENSIONS;
        let is_guess = is_guess || is_doubtful && self.column.is_none();
        let place = format!("column '{name}' of {table} ");
        let note = match reading.doubt {
            Some(Doubt::Refuse(reason)) => return Err(reason.after(place).into_plan_error()),
            Some(Doubt::Warn(how)) => Some(how.after(place)),
            None => is_guess.then(|| {
                message!("the vectors of {table} are read from '{name}'; {COLUMN} says otherwise")
            }),
        };
        let is_as_stored = is_vector(&data_type)
            && matches!(
                reading.encoding,
                None | Some(Encoding::Float32 | Encoding::Float64)
            );
        Ok(FoundVectors {
            expr: if is_as_stored {
                expr
            } else {
                to_vector(expr, reading.encoding)
            },
            name,
            columns: candidate.columns,
            note,
            is_doubtful,
        })
    }

    fn holds_no_vectors(&self, schema: &DFSchema, column: &str) -> DataFusionError {
        let advice = match vector_columns(schema.fields()) {
            names if names.is_empty() => {
                message!("to compare it as text, give {METRIC} 'jaccard'")
            }
            names => message!("its vector columns are {}", names.join(", ")),
        };
        match ColumnPath::resolve(schema, column) {
            Ok(ColumnPath {
                name, data_type, ..
            }) => {
                let table = &self.table;
                let fault =
                    format!("column '{name}' of {table} is {data_type} and holds no vectors; ");
                advice.after(fault).into_plan_error()
            }
            Err(error) => error,
        }
    }
}
