//! Counts the verdicts as they pass, and keeps the rows of duplicate groups for later questions.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::MemTable;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::prelude::SessionContext;

use super::DedupArgs;
use super::query::{PREFIX, identifier};

/// The columns that `deduplicate` puts last.
const ADDED: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Summary {
    pub tau: f64,
    pub rows: usize,
    pub dropped: usize,
    pub unusable: usize,
    pub largest_group: usize,
    pub seconds: f64,
}

impl Summary {
    pub fn to_json(self) -> serde_json::Value {
        serde_json::json!({
            "tau": self.tau,
            "rows": self.rows,
            "kept": self.rows - self.dropped,
            "dropped": self.dropped,
            "unusable": self.unusable,
            "largest_group": self.largest_group,
            "seconds": self.seconds,
        })
    }
}

pub struct Tally {
    summary: Summary,
    kept_schema: SchemaRef,
    /// The columns of `grouped` but its last, which is the row's position.
    slim_columns: Vec<usize>,
    slim_schema: SchemaRef,
    /// The rows that are in a group, without their vectors. `None` if they are not wanted.
    grouped: Option<Vec<RecordBatch>>,
    memory: MemoryReservation,
}

pub fn holds_vectors(field: &Field) -> bool {
    match field.data_type() {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            item.data_type().is_numeric()
        }
        _ => false,
    }
}

impl Tally {
    pub fn new(ctx: &SessionContext, schema: &Schema, keep_groups: bool) -> Result<Self> {
        let count = schema.fields().len();
        let slim_columns: Vec<usize> = (0..count)
            .filter(|&at| at >= count - ADDED || !holds_vectors(schema.field(at)))
            .collect();
        let mut slim: Vec<Field> = slim_columns
            .iter()
            .map(|&at| schema.field(at).clone())
            .collect();
        slim.push(Field::new(
            format!("{PREFIX}position"),
            DataType::Int64,
            false,
        ));
        Ok(Self {
            summary: Summary::default(),
            kept_schema: Arc::new(schema.project(&(0..count - ADDED).collect::<Vec<_>>())?),
            slim_columns,
            slim_schema: Arc::new(Schema::new(slim)),
            grouped: keep_groups.then(Vec::new),
            memory: MemoryConsumer::new("--duplicates and --report")
                .register(&ctx.runtime_env().memory_pool),
        })
    }

    pub fn kept_schema(&self) -> SchemaRef {
        Arc::clone(&self.kept_schema)
    }

    /// Counts a batch of `deduplicate`, and returns its kept rows as they were in the input.
    pub fn take(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (own, added) = batch.columns().split_at(batch.num_columns() - ADDED);
        let (keep, sizes) = (added[0].as_boolean(), added[3].as_primitive::<Int64Type>());
        if let Some(grouped) = &mut self.grouped {
            let positions = (self.summary.rows..)
                .take(batch.num_rows())
                .map(|at| at as i64);
            let mut columns: Vec<ArrayRef> = self
                .slim_columns
                .iter()
                .map(|&at| Arc::clone(batch.column(at)))
                .collect();
            columns.push(Arc::new(Int64Array::from_iter_values(positions)));
            let slim = RecordBatch::try_new(Arc::clone(&self.slim_schema), columns)?;
            let rows =
                filter_record_batch(&slim, &BooleanArray::from_unary(sizes, |size| size > 1))?;
            self.memory.try_grow(rows.get_array_memory_size())?;
            grouped.push(rows);
        }
        let largest = sizes.values().iter().copied().max().unwrap_or(0);
        self.summary.largest_group = self.summary.largest_group.max(largest as usize);
        self.summary.rows += batch.num_rows();
        self.summary.dropped += keep.false_count();
        Ok(filter_record_batch(
            &RecordBatch::try_new(self.kept_schema(), own.to_vec())?,
            keep,
        )?)
    }

    pub fn summary(&self, tau: f64, unusable: usize) -> Summary {
        Summary {
            tau,
            unusable,
            ..self.summary
        }
    }

    /// Makes the rows that are in a group the table [`Groups::TABLE`].
    pub fn register_groups(&mut self, ctx: &SessionContext, args: &DedupArgs) -> Result<Groups> {
        let batches = self.grouped.take().unwrap_or_default();
        let table = MemTable::try_new(Arc::clone(&self.slim_schema), vec![batches])?;
        ctx.register_table(Groups::TABLE, Arc::new(table))?;
        let fields = self.slim_schema.fields();
        let columns: Vec<Field> = fields[..fields.len() - ADDED - 1]
            .iter()
            .map(|f| Field::clone(f))
            .collect();
        let mut groups = Groups {
            id: None,
            has_references: !args.against.is_empty(),
            columns,
        };
        groups.id = groups
            .column(args.id.as_deref().unwrap_or("id"))
            .map(str::to_owned);
        Ok(groups)
    }
}

/// What is known of the table of grouped rows.
pub struct Groups {
    /// The input's own.
    pub columns: Vec<Field>,
    pub id: Option<String>,
    has_references: bool,
}

impl Groups {
    pub const TABLE: &str = "sieve_grouped_rows";

    /// The column that the SQL functions would take `name` for.
    pub fn column(&self, name: &str) -> Option<&str> {
        let mut names = self.columns.iter().map(|field| field.name().as_str());
        names
            .clone()
            .find(|own| *own == name)
            .or_else(|| names.find(|own| own.eq_ignore_ascii_case(name)))
    }

    /// The column that `duplicate_of` refers to.
    pub fn key(&self) -> String {
        self.id
            .as_deref()
            .map_or(format!("{PREFIX}position"), identifier)
    }

    /// Whether rows are best named by their file and row, as those of `.npy` files are.
    pub fn has_origin(&self) -> bool {
        let named = |at: usize, name: &str| {
            self.columns
                .get(at)
                .is_some_and(|field| field.name() == name)
        };
        self.id.is_none() && !self.has_references && named(0, "file") && named(1, "row")
    }

    pub fn duplicates_sql(&self) -> String {
        let renamed = |column: &str, name: &str| {
            let prefix = if self.column(name).is_some() {
                "dedup_"
            } else {
                ""
            };
            format!("{column} AS {prefix}{name}")
        };
        let own = |name: &str| renamed(&format!("d.{PREFIX}{name}"), name);
        let mut select: Vec<String> = self
            .id
            .is_none()
            .then(|| own("position"))
            .into_iter()
            .collect();
        select.extend(
            self.columns
                .iter()
                .map(|field| format!("d.{}", identifier(field.name()))),
        );
        select.extend(["duplicate_of", "duplicate_similarity", "group_size"].map(own));
        let mut from = format!("{} d", Self::TABLE);
        if self.has_origin() {
            select.extend([
                renamed("k.file", "duplicate_of_file"),
                renamed("k.\"row\"", "duplicate_of_row"),
            ]);
            from += &format!(
                " JOIN {} k ON k.{PREFIX}position = d.{PREFIX}duplicate_of",
                Self::TABLE
            );
        }
        format!(
            "SELECT {} FROM {from} WHERE NOT d.{PREFIX}keep ORDER BY d.{PREFIX}position",
            select.join(", ")
        )
    }
}
