//! The dropped rows as tables: in full for a file, and by position for a program.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray, UInt32Array,
    new_null_array,
};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::common::Result as DataResult;
use datafusion::execution::SendableRecordBatchStream;
use sieve_dedup::{Duplicate, Row, Verdicts};
use sieve_engine::index::Columns;
use sieve_runtime::batch_of;

use super::decision::{Decision, column};
use super::error::Result;
use super::plan::JobPlan;
use super::prepare::HIDDEN_PREFIX;
use super::relations::find_column;
use super::sources::{RowFiles, RowSources};

/// A column of a table of dropped rows.
#[derive(Clone)]
enum Content {
    Position,
    /// A column of the input.
    Input,
    DuplicateOf,
    Similarity,
    GroupSize,
    KeeperPosition,
    /// The kept row's value in this column of the input.
    OfKeeper(String),
    Source,
    KeeperSource,
    /// The file that a row is in, and its position there.
    File(Side),
    RowInFile(Side),
}

/// Picks the dropped row, or the one that stands for it.
type Side = fn(&Duplicate) -> Row;

const DROPPED: Side = |row| Row::Own(row.position);
const KEEPER: Side = |row| row.kept;

/// The columns of a table of dropped rows.
pub(super) struct DuplicateColumns {
    pub schema: SchemaRef,
    contents: Vec<Content>,
}

impl DuplicateColumns {
    /// For a file: the input's columns but its vectors, and then what each row duplicates.
    /// With `locate`, they also say in which file each of the two is.
    pub fn in_full(plan: &JobPlan, locate: bool) -> Self {
        // A picture of a folder is named by its path, so its bytes would only make the table huge.
        let is_folder = (plan.tables.input_files.iter()).any(|files| files.is_picture_folder());
        let own = plan.schema.fields().iter();
        let own: Fields = own
            .filter(|field| !plan.holds_vectors(field))
            .filter(|field| !(is_folder && field.name() == "image"))
            .cloned()
            .collect();
        let renamed = |(field, content): (Field, Content)| (named_apart(field, &own), content);
        let mut added = verdict_columns(plan);
        if locate {
            added.extend(file_columns(plan));
        } else if plan.names_rows_by_origin() {
            added.extend(own.iter().take(2).map(|origin| {
                let name = format!("duplicate_of_{}", origin.name());
                let field = Field::new(name, origin.data_type().clone(), true);
                (field, Content::OfKeeper(origin.name().clone()))
            }));
        }
        added.extend(source_columns(plan));
        // If any reference table lacks the id, `duplicate_of` names a row of none of them.
        let has_ids =
            (plan.binding.columns.id.as_ref()).is_some_and(|id| !id.in_references.contains(&false));
        if !plan.tables.references.is_empty() && !has_ids {
            added.push(keeper_position_column());
        }
        let position = plan.id_field().is_none().then(position_column);
        let own = own
            .iter()
            .map(|field| (Field::clone(field), Content::Input));
        Self::new(
            (position.map(renamed).into_iter().chain(own)).chain(added.into_iter().map(renamed)),
        )
    }

    fn by_position(plan: &JobPlan) -> Self {
        let columns = [position_column()].into_iter().chain(verdict_columns(plan));
        Self::new((columns.chain([keeper_position_column()])).chain(source_columns(plan)))
    }

    fn new(columns: impl Iterator<Item = (Field, Content)>) -> Self {
        let (fields, contents): (Vec<_>, _) = columns.unzip();
        Self {
            schema: Arc::new(Schema::new(fields)),
            contents,
        }
    }
}

/// The columns that mark each row of the input with its verdict.
pub(super) fn mark_columns(plan: &JobPlan) -> Schema {
    let verdicts = verdict_columns(plan).into_iter().map(|(field, _)| field);
    let fields = [Field::new("keep", DataType::Boolean, false)]
        .into_iter()
        .chain(verdicts);
    // Hugging Face's `datasets` takes a column that cannot be null for another type, and would cast the table.
    let fields = fields.map(|field| named_apart(field, plan.schema.fields()).with_nullable(true));
    Schema::new(Vec::from_iter(fields))
}

/// Gives `field` a name that none of `taken` has.
fn named_apart(field: Field, taken: &Fields) -> Field {
    let mut name = field.name().clone();
    while find_column(taken, &name).is_some() {
        name.insert_str(0, "dedup_");
    }
    field.with_name(name)
}

/// Arrays have `file` and `row` among their own columns.
fn file_columns(plan: &JobPlan) -> Vec<(Field, Content)> {
    let pair = |prefix: &str, side| {
        let file = Field::new(format!("{prefix}file"), DataType::Utf8, false);
        let row = Field::new(format!("{prefix}row"), DataType::Int64, false);
        [(file, Content::File(side)), (row, Content::RowInFile(side))]
    };
    let mut columns = Vec::new();
    if !(plan.tables.input_files.iter()).any(|files| files.has_origin_columns()) {
        columns.extend(pair("", DROPPED));
    }
    columns.extend(pair("duplicate_of_", KEEPER));
    columns
}

fn position_column() -> (Field, Content) {
    (
        Field::new("position", DataType::Int64, false),
        Content::Position,
    )
}

fn keeper_position_column() -> (Field, Content) {
    (
        Field::new("duplicate_of_position", DataType::Int64, false),
        Content::KeeperPosition,
    )
}

fn verdict_columns(plan: &JobPlan) -> Vec<(Field, Content)> {
    let id = plan.binding.columns.id.as_ref();
    let id_type = id.map_or(DataType::Int64, |id| id.reported_type.clone());
    vec![
        (
            Field::new("duplicate_of", id_type, true),
            Content::DuplicateOf,
        ),
        (
            Field::new(
                format!("duplicate_{}", plan.spec.metric.column()),
                DataType::Float64,
                true,
            ),
            Content::Similarity,
        ),
        (
            Field::new("group_size", DataType::Int64, false),
            Content::GroupSize,
        ),
    ]
}

/// With one table there is nothing to tell apart.
fn source_columns(plan: &JobPlan) -> impl Iterator<Item = (Field, Content)> {
    let inputs = (plan.tables.input_files.as_ref()).map_or(1, |files| files.inputs.len());
    let text = |name, content| (Field::new(name, DataType::Utf8, false), content);
    let own = (inputs > 1).then(|| text("source", Content::Source));
    let is_several = inputs + plan.tables.references.len() > 1;
    own.into_iter()
        .chain(is_several.then(|| text("duplicate_source", Content::KeeperSource)))
}

/// All that it takes to make rows of [`DuplicateColumns`].
pub(super) struct DuplicateRows {
    columns: DuplicateColumns,
    verdicts: Arc<Verdicts>,
    sources: RowSources,
    /// This is set if any column needs it.
    files: Option<RowFiles>,
    /// The ascending positions of the input's rows that others are dropped for, if any column
    /// needs their values, and those values.
    keepers: Vec<u32>,
    keeper_values: Vec<(String, ArrayRef)>,
}

impl DuplicateRows {
    pub async fn new(decision: &Decision, columns: DuplicateColumns) -> Result<Arc<Self>> {
        let mut keepers = Vec::new();
        let mut keeper_values = Vec::new();
        for (field, content) in columns.schema.fields().iter().zip(&columns.contents) {
            let Content::OfKeeper(name) = content else {
                continue;
            };
            keepers = (decision.verdicts.duplicates())
                .filter_map(|row| row.kept.own())
                .collect();
            keepers.sort_unstable();
            keepers.dedup();
            let batches = decision.searched.rows_at(&[name], &keepers).await?;
            // The last value is for rows that were dropped for a reference row.
            let null = new_null_array(field.data_type(), 1);
            let parts = batches.iter().map(|batch| batch.column(0)).chain([&null]);
            let parts: Vec<&dyn Array> = parts.map(AsRef::as_ref).collect();
            keeper_values.push((name.clone(), concat(&parts)?));
        }
        let sources = RowSources::of(&decision.searched).await?;
        let mut files = None;
        if (columns.contents.iter()).any(|content| matches!(content, Content::File(_))) {
            files = Some(RowFiles::of(&decision.searched, &sources).await?);
        }
        Ok(Arc::new(Self {
            columns,
            verdicts: Arc::clone(&decision.verdicts),
            sources,
            files,
            keepers,
            keeper_values,
        }))
    }

    /// One pass over the dropped rows, in input order.
    pub fn stream(self: &Arc<Self>, decision: &Decision) -> SendableRecordBatchStream {
        let table = Arc::clone(self);
        decision.pass(&self.columns.schema, move |first_row, batch| {
            let positions = first_row..first_row + batch.num_rows();
            let rows: Vec<Duplicate> = positions
                .filter_map(|at| table.verdicts.duplicate(at))
                .collect();
            let places: UInt32Array = rows
                .iter()
                .map(|row| row.position - first_row as u32)
                .collect();
            table.batch(&rows, |field| {
                Ok(take(&column(&batch, field)?, &places, None)?)
            })
        })
    }

    /// `input` gives a column of the input at `rows`.
    fn batch(
        &self,
        rows: &[Duplicate],
        input: impl Fn(&Field) -> DataResult<ArrayRef>,
    ) -> DataResult<RecordBatch> {
        let numbers = |number: &dyn Fn(&Duplicate) -> u32| -> ArrayRef {
            Arc::new(Int64Array::from_iter_values(
                rows.iter().map(number).map(i64::from),
            ))
        };
        let sources = |side: Side| -> ArrayRef {
            let names = rows.iter().map(|row| self.sources.name_of(side(row)));
            Arc::new(StringArray::from_iter_values(names))
        };
        let in_file = |row: Row| self.files.as_ref().expect("found in `new`").locate(row);
        let mut columns = Vec::new();
        for (field, content) in self
            .columns
            .schema
            .fields()
            .iter()
            .zip(&self.columns.contents)
        {
            columns.push(match content {
                Content::Position => numbers(&|row| row.position),
                Content::Input => input(field)?,
                Content::DuplicateOf => self.verdicts.keeper_names(rows)?,
                Content::Similarity => Arc::new(Float64Array::from_iter_values(
                    rows.iter().map(|row| row.similarity),
                )),
                Content::GroupSize => numbers(&|row| row.group_size),
                Content::KeeperPosition => numbers(&|row| match row.kept {
                    Row::Own(position) => position,
                    Row::Reference(position) => self.sources.references.locate(position).row,
                }),
                Content::OfKeeper(name) => self.keeper_column(name, rows)?,
                Content::Source => sources(DROPPED),
                Content::KeeperSource => sources(KEEPER),
                Content::File(side) => Arc::new(StringArray::from_iter_values(
                    rows.iter().map(|row| in_file(side(row)).name),
                )),
                Content::RowInFile(side) => numbers(&|row| in_file(side(row)).row),
            });
        }
        batch_of(&self.columns.schema, columns, rows.len())
    }

    fn keeper_column(&self, name: &str, rows: &[Duplicate]) -> DataResult<ArrayRef> {
        let place = |row: &Duplicate| match row.kept.own() {
            Some(position) => self.keepers.partition_point(|&other| other < position),
            None => self.keepers.len(),
        };
        let places: UInt32Array = rows.iter().map(|row| place(row) as u32).collect();
        let values = self.keeper_values.iter().find(|values| values.0 == name);
        Ok(take(&values.expect("read in `new`").1, &places, None)?)
    }
}

/// The table of [`Outcome::duplicates`](super::Outcome::duplicates).
pub(super) async fn by_position(decision: &Decision) -> Result<RecordBatch> {
    let searched = &decision.searched;
    let plan = &decision.searched.plan;
    let DuplicateColumns { schema, contents } = DuplicateColumns::by_position(plan);
    let rows: Vec<Duplicate> = decision.verdicts.duplicates().collect();
    let mut id_field = None;
    let mut ids = None;
    if let Some(id) = plan.id_field() {
        // A dictionary stays unpacked, since the dropped rows of all batches may have too many values for its keys.
        let own = plan.schema.field_with_name(id.name()).ok();
        let own = own.filter(|own| !matches!(own.data_type(), DataType::Dictionary(..)));
        let own = own.unwrap_or(id);
        let positions: Vec<u32> = rows.iter().map(|row| row.position).collect();
        ids = Some(
            (searched.rows().kept)
                .take(searched.resources(), own, &positions)
                .await?,
        );
        let is_free = !id.name().starts_with(HIDDEN_PREFIX) && schema.index_of(id.name()).is_err();
        id_field = Some(
            own.clone()
                .with_name(if is_free { id.name() } else { "id" }),
        );
    }
    let columns = schema
        .fields()
        .iter()
        .map(|field| Field::clone(field))
        .zip(contents);
    let columns =
        DuplicateColumns::new(columns.chain(id_field.map(|field| (field, Content::Input))));
    let table = DuplicateRows::new(decision, columns).await?;
    Ok(table.batch(&rows, |_| {
        Ok(ids.clone().expect("the id is the only input column"))
    })?)
}
