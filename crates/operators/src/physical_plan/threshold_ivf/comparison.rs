//! Conditions such as `a.id < b.id`, tested inside the search. A pair that fails one is then never
//! scored, and EXISTS can stop at the first pair that passes. A partition in which no row can pass is
//! not even screened, which halves a self-join of a table that is in order of id.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, make_comparator, new_empty_array};
use datafusion::arrow::compute::{SortOptions, concat};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr::{PhysicalExpr, conjunction_opt, split_conjunction};
use futures::StreamExt;

use super::{Output, PairCondition};
use sieve_engine::index::{Columns, OpenCorpus, position_ranges};
use sieve_engine::search::{PairFilter, QueryBatch, QueryStream};
use sieve_runtime::{Reservation, Resources, cast};

/// Whether the search can compare columns of these types.
pub fn is_comparable(a: &DataType, b: &DataType) -> bool {
    a == b && (a.is_integer() || a.is_string() || a.is_temporal() || *a == DataType::Boolean)
}

/// The condition `query_column op table_column`.
#[derive(Clone, Debug)]
pub(super) struct Comparison {
    query_column: String,
    op: Operator,
    /// The orderings that pass.
    passing: &'static [Ordering],
    pub table_column: Field,
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "query.{} {} match.{}",
            self.query_column,
            self.op,
            self.table_column.name()
        )
    }
}

impl Comparison {
    /// Returns the comparisons in `condition`, and what is left of it.
    pub fn split(mut condition: PairCondition) -> (Vec<Self>, Option<PairCondition>) {
        let mut comparisons = Vec::new();
        let mut rest = Vec::new();
        for part in split_conjunction(&condition.filter.predicate) {
            match Self::of(&**part, &condition) {
                Some(comparison) => comparisons.push(comparison),
                None => rest.push(Arc::clone(part)),
            }
        }
        let rest = conjunction_opt(rest).map(|predicate| {
            condition.filter.predicate = predicate;
            condition
        });
        (comparisons, rest)
    }

    fn of(part: &dyn PhysicalExpr, condition: &PairCondition) -> Option<Self> {
        use Ordering::{Equal, Greater, Less};
        let binary = part.downcast_ref::<BinaryExpr>()?;
        let [left, right] =
            [binary.left(), binary.right()].map(|side| side.downcast_ref::<Column>());
        let left = left?.index();
        let right = right?.index();
        let (query_column, op, table_column) =
            match (&condition.columns[left], &condition.columns[right]) {
                (Output::Query(query), Output::Match(table)) => (query, *binary.op(), table),
                (Output::Match(table), Output::Query(query)) => (query, binary.op().swap()?, table),
                _ => return None,
            };
        let [data_type, other] =
            [left, right].map(|at| condition.filter.schema.field(at).data_type());
        let passing: &[Ordering] = match op {
            // The values of a table's dictionaries may be too many to join under one type of key.
            _ if matches!(data_type, DataType::Dictionary(..)) => return None,
            Operator::IsNotDistinctFrom if data_type == other => &[Equal],
            _ if !is_comparable(data_type, other) => return None,
            Operator::Eq => &[Equal],
            Operator::NotEq => &[Less, Greater],
            Operator::Lt => &[Less],
            Operator::LtEq => &[Less, Equal],
            Operator::Gt => &[Greater],
            Operator::GtEq => &[Greater, Equal],
            _ => return None,
        };
        Some(Self {
            query_column: query_column.clone(),
            op,
            passing,
            table_column: Field::new(table_column, data_type.clone(), true),
        })
    }

    /// For each partition, the row that passes whenever any of its rows does, if that is known.
    fn likeliest_rows(&self, corpus: &OpenCorpus, table: &ArrayRef) -> Result<Vec<Option<u32>>> {
        // This order puts the wanted row first.
        let options = match self.op {
            Operator::Lt | Operator::LtEq => SortOptions::default().desc().nulls_last(),
            Operator::Gt | Operator::GtEq => SortOptions::default().asc().nulls_last(),
            _ => return Ok(Vec::new()),
        };
        let compare = make_comparator(table, table, options)?;
        let mut likeliest = Vec::new();
        let mut first_row = 0;
        for index in &corpus.indexes {
            likeliest.extend(index.partitions.iter().map(|partition| {
                let rows = partition
                    .loaded()?
                    .labels
                    .iter()
                    .map(|label| first_row + label);
                rows.min_by(|&a, &b| compare(a as usize, b as usize))
            }));
            first_row += index.rows as u32;
        }
        Ok(likeliest)
    }

    /// Reads the table's column `name` into one array, whose type is wide enough for any amount of text.
    async fn read_column(
        &self,
        name: &str,
        resources: &Resources,
        corpus: &OpenCorpus,
        memory: &Reservation,
    ) -> Result<ArrayRef> {
        let mut field = self.table_column.clone().with_name(name);
        if *field.data_type() == DataType::Utf8 {
            field.set_data_type(DataType::LargeUtf8);
        }
        let mut pieces = vec![new_empty_array(field.data_type())];
        for positions in position_ranges(corpus.rows()) {
            let piece = corpus.columns.take(resources, &field, &positions).await?;
            memory.grow(piece.to_data().get_slice_memory_size()?)?;
            pieces.push(piece);
        }
        let pieces: Vec<&dyn Array> = pieces.iter().map(AsRef::as_ref).collect();
        Ok(concat(&pieces)?)
    }

    fn filter(&self, queries: &ArrayRef, table: &ArrayRef) -> Result<PairFilter> {
        let queries = &cast(queries, table.data_type())?;
        let compare = make_comparator(queries, table, SortOptions::default())?;
        let passing = self.passing;
        // The comparator takes two nulls to be equal, as IS NOT DISTINCT FROM does.
        let refuses_nulls = self.op != Operator::IsNotDistinctFrom;
        let nulls = [queries, table].map(|array| array.logical_nulls().filter(|_| refuses_nulls));
        Ok(Arc::new(move |query, row| {
            let is_null =
                |side: usize, at: u32| nulls[side].as_ref().is_some_and(|n| n.is_null(at as usize));
            !is_null(0, query)
                && !is_null(1, row)
                && passing.contains(&compare(query as usize, row as usize))
        }))
    }
}

/// Has each batch of `queries` match only the rows that pass all of `comparisons`. With
/// `are_own_rows`, the queries are rows of `corpus`, labelled by their positions.
pub(super) async fn restrict(
    resources: &Resources,
    comparisons: &[Comparison],
    corpus: &OpenCorpus,
    queries: QueryStream,
    are_own_rows: bool,
) -> Result<QueryStream> {
    let memory = resources
        .memory
        .reservation("the columns that a join compares");
    let mut bound = Vec::new();
    for comparison in comparisons {
        let name = comparison.table_column.name();
        let column = comparison
            .read_column(name, resources, corpus, &memory)
            .await?;
        let likeliest: Arc<[Option<u32>]> = comparison.likeliest_rows(corpus, &column)?.into();
        let mut own_column = Arc::clone(&column);
        if are_own_rows && comparison.query_column != *name {
            let name = &comparison.query_column;
            own_column = comparison
                .read_column(name, resources, corpus, &memory)
                .await?;
        }
        bound.push((comparison.clone(), own_column, column, likeliest));
    }
    let attach = move |batch: Result<QueryBatch>| {
        let _charged = &memory;
        let mut batch = batch?;
        for (comparison, own_column, column, likeliest) in &bound {
            let queries = match &batch.source {
                Some(source) => &source[comparison.query_column.as_str()],
                None => own_column,
            };
            let filter = comparison.filter(queries, column)?;
            let likeliest = Arc::clone(likeliest);
            batch.filters.push(Arc::clone(&filter));
            batch
                .partition_filters
                .push(Arc::new(move |query, partition| {
                    let row = likeliest.get(partition as usize).copied().flatten();
                    row.is_none_or(|row| filter(query, row))
                }));
        }
        Ok(batch)
    };
    Ok(queries.map(attach).boxed())
}
