//! The columns that a job adds to a table of texts, as functions of its text columns.
//!
//! A model gives one vector, often zero, to all texts that it cannot read. So that such a text
//! matches its exact copies and nothing else, it is searched for by a vector drawn from its hash,
//! and only within a group that is named by that hash. One shared vector would do as well, but the
//! search would then compare every two such texts.
//!
//! Pictures are given to the same functions as structs. One that is indistinct has its stand-in already.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};
use sieve_embed::{Medium, Model, Reading};
use sieve_runtime::Workers;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use super::column::{Inputs, vector_array, vector_type};
use super::embedder::embed_blocking;
use super::function::constant;
use super::loading::load_planned;
use super::stand_in::draw;
use super::store::TextStore;

/// What is computed from a row's texts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TextColumn {
    /// The vectors that `embed` gives for the texts, one after another. It is null if all the texts
    /// are empty, or if one is undecodable.
    Vector,
    /// The same, but an unknown text gets a stand-in.
    SearchVector,
    /// A hash of the texts that the model cannot read, or 0.
    Group,
}

impl TextColumn {
    pub fn of(self, store: &Arc<TextStore>, texts: &[Expr]) -> Expr {
        let name = store.portable_name();
        let lookup = TextLookup {
            store: (!store.is_elsewhere).then(|| Arc::clone(store)),
            ..TextLookup::new(self)
        };
        let hash = store.model_hash().unwrap_or_default();
        ScalarUDF::from(lookup).call([&[lit(name), lit(hash)], texts].concat())
    }
}

/// The function behind a [`TextColumn`]. It takes the model's name and hash, and then the texts.
#[derive(Clone, Debug)]
pub struct TextLookup {
    signature: Signature,
    column: TextColumn,
    /// Without one, the texts are embedded as they come. That is the last resort of a job whose vectors are on a
    /// cluster, if its search cannot go there after all.
    store: Option<Arc<TextStore>>,
    workers: Workers,
}

/// One text column of a batch.
struct Cells {
    /// A hash is `None` where there is no usable text.
    hashes: Vec<Option<u128>>,
    is_unknown: Vec<bool>,
    is_undecodable: Vec<bool>,
    /// The vectors, which may be left empty for [`TextColumn::Group`].
    values: Vec<f32>,
}

impl TextLookup {
    fn new(column: TextColumn) -> Self {
        Self {
            signature: Signature::variadic_any(Volatility::Immutable),
            column,
            store: None,
            workers: Workers::new(1),
        }
    }

    /// The functions that a job's tables may call on an executor, which find their vectors in `store`.
    pub fn for_executors(store: Option<&Arc<TextStore>>) -> [ScalarUDF; 3] {
        let function = |column| {
            ScalarUDF::from(Self {
                store: store.cloned(),
                ..Self::new(column)
            })
        };
        [
            TextColumn::Vector,
            TextColumn::SearchVector,
            TextColumn::Group,
        ]
        .map(function)
    }

    fn dimension(&self, model: ModelArguments) -> Result<usize> {
        match &self.store {
            Some(store) => Ok(store.dimension()),
            None => Ok(load(model)?.dimension()),
        }
    }

    fn cells(&self, model: ModelArguments, texts: &ArrayRef) -> Result<Cells> {
        let decoding = Arc::default();
        let inputs = Inputs::new(model.medium, texts, &decoding)?;
        let mut hashes = inputs.hashes();
        let (readings, values): (Vec<Reading>, _) = match &self.store {
            Some(store) => {
                let numbers = store.numbers(&hashes)?;
                let reading =
                    |number: &Option<usize>| number.map_or(Reading::Whole, |at| store.reading(at));
                let values = match self.column {
                    TextColumn::Group if model.medium == Medium::Texts => Vec::new(),
                    _ => store.vectors(&numbers)?,
                };
                (numbers.iter().map(reading).collect(), values)
            }
            None => {
                let vectors = embed_blocking(&*load(model)?, &self.workers, &inputs)?;
                decoding.warn_of_failures(vectors.count(Reading::Undecodable), "match nothing");
                (vectors.readings, vectors.values)
            }
        };
        if model.medium == Medium::Pictures {
            // Identical files under two paths have one stand-in, and must have one group.
            let vectors = values.chunks_exact(self.dimension(model)?);
            for ((hash, vector), &reading) in hashes.iter_mut().zip(vectors).zip(&readings) {
                if reading == Reading::Unknown {
                    *hash = Some(xxh3_128(bytemuck::cast_slice::<f32, u8>(vector)));
                }
            }
        }
        let is_undecodable =
            |row: usize| readings[row] == Reading::Undecodable || inputs.is_undecodable_text(row);
        let is_unknown = readings
            .iter()
            .map(|&reading| reading == Reading::Unknown)
            .collect();
        Ok(Cells {
            hashes,
            is_unknown,
            is_undecodable: (0..inputs.len()).map(is_undecodable).collect(),
            values,
        })
    }

    fn vectors(&self, mut columns: Vec<Cells>, model: ModelArguments) -> Result<ArrayRef> {
        let dimension = self.dimension(model)?;
        let draws_stand_ins =
            self.column == TextColumn::SearchVector && model.medium == Medium::Texts;
        let rows = columns[0].hashes.len();
        let is_alone = columns.len() == 1;
        for cells in &mut columns {
            for (row, vector) in cells.values.chunks_exact_mut(dimension).enumerate() {
                match cells.hashes[row] {
                    None => vector.fill(0.0),
                    Some(hash) if cells.is_unknown[row] && draws_stand_ins => {
                        draw(hash, vector);
                    }
                    // Columns count equally, whatever the lengths that the model gives.
                    Some(_) if !is_alone => normalize(vector),
                    Some(_) => {}
                }
            }
        }
        let has_text = |row: usize| {
            columns.iter().any(|cells| cells.hashes[row].is_some())
                && !columns.iter().any(|cells| cells.is_undecodable[row])
        };
        let nulls =
            Some((0..rows).map(has_text).collect::<NullBuffer>()).filter(|n| n.null_count() > 0);
        let width = dimension * columns.len();
        let mut values = Vec::new();
        if let [only] = &mut columns[..] {
            values = std::mem::take(&mut only.values);
        } else {
            values.reserve_exact(rows * width);
            for row in 0..rows {
                columns
                    .iter()
                    .for_each(|cells| values.extend(&cells.values[row * dimension..][..dimension]));
            }
        }
        Ok(Arc::new(vector_array(width, values, nulls)?))
    }
}

/// What a call's arguments say of the model.
#[derive(Clone, Copy)]
struct ModelArguments<'a> {
    name_and_hash: [Option<&'a ScalarValue>; 2],
    medium: Medium,
}

impl<'a> ModelArguments<'a> {
    fn new(name_and_hash: [Option<&'a ScalarValue>; 2], input: &DataType) -> Self {
        let medium = match input {
            DataType::Struct(_) => Medium::Pictures,
            _ => Medium::Texts,
        };
        Self {
            name_and_hash,
            medium,
        }
    }
}

fn load(model: ModelArguments) -> Result<Arc<Model>> {
    match model.name_and_hash.map(|argument| argument?.try_as_str()?) {
        [Some(name), Some(hash)] => load_planned(model.medium, name, hash),
        _ => internal_err!("a text lookup names no model"),
    }
}

fn groups(columns: &[Cells]) -> UInt64Array {
    let group = |row: usize| {
        let mut group = 0;
        for (at, cells) in columns.iter().enumerate() {
            if let Some(hash) = cells.hashes[row].filter(|_| cells.is_unknown[row]) {
                group ^= xxh3_64_with_seed(&hash.to_le_bytes(), at as u64);
            }
        }
        group
    };
    UInt64Array::from_iter_values((0..columns[0].hashes.len()).map(group))
}

fn normalize(vector: &mut [f32]) {
    let length = vector
        .iter()
        .map(|&x| f64::from(x).powi(2))
        .sum::<f64>()
        .sqrt();
    if length > 0.0 {
        vector
            .iter_mut()
            .for_each(|x| *x = (f64::from(*x) / length) as f32);
    }
}

impl PartialEq for TextLookup {
    fn eq(&self, other: &Self) -> bool {
        self.column == other.column
            && self.store.as_ref().map(Arc::as_ptr) == other.store.as_ref().map(Arc::as_ptr)
    }
}

impl Eq for TextLookup {}

impl Hash for TextLookup {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.column.hash(state);
    }
}

impl ScalarUDFImpl for TextLookup {
    fn name(&self) -> &str {
        match self.column {
            TextColumn::Vector => "sieve_text_vector",
            TextColumn::SearchVector => "sieve_text_search_vector",
            TextColumn::Group => "sieve_text_group",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {} depends on its model", self.name())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let data_type = match (self.column, args.scalar_arguments) {
            (_, [] | [_] | [_, _]) => {
                return internal_err!("{} takes a model and texts", self.name());
            }
            (TextColumn::Group, _) => DataType::UInt64,
            (_, [name, hash, texts @ ..]) => {
                let model = ModelArguments::new([*name, *hash], args.arg_fields[2].data_type());
                vector_type(self.dimension(model)? * texts.len())
            }
        };
        Ok(Field::new(self.name(), data_type, true).into())
    }

    fn with_updated_config(&self, config: &ConfigOptions) -> Option<ScalarUDF> {
        let workers = Workers::new(config.execution.target_partitions);
        Some(
            Self {
                workers,
                ..self.clone()
            }
            .into(),
        )
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let name_and_hash = [constant(&call.args[0]), constant(&call.args[1])];
        let model = ModelArguments::new(name_and_hash, &call.args[2].data_type());
        let cells = |texts: &ColumnarValue| self.cells(model, &texts.to_array(call.number_rows)?);
        let columns = call.args[2..]
            .iter()
            .map(cells)
            .collect::<Result<Vec<_>>>()?;
        Ok(ColumnarValue::Array(match self.column {
            TextColumn::Group => Arc::new(groups(&columns)),
            _ => self.vectors(columns, model)?,
        }))
    }
}
