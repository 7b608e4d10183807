//! Paths into structs and lists, such as `response.body.data[0].embedding`.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use datafusion::arrow::compute::{is_null, nullif, take};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{
    Column, DFSchema, Result, ScalarValue, internal_datafusion_err, internal_err,
    plan_datafusion_err, plan_err,
};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};
use sieve_runtime::messages::column_list;

use super::lists::{Lists, item_of};

/// A column, or a part of one.
#[derive(Clone, Debug)]
pub struct ColumnPath {
    /// The path, with each name as the schema spells it.
    pub name: String,
    pub expr: Expr,
    pub data_type: DataType,
}

impl ColumnPath {
    pub(crate) fn column(schema: &DFSchema, at: usize) -> Self {
        Self {
            name: schema.field(at).name().clone(),
            expr: Expr::Column(Column::from(schema.qualified_field(at))),
            data_type: schema.field(at).data_type().clone(),
        }
    }

    pub(super) fn field(&self, field: &Field) -> Self {
        self.step(format!(".{}", field.name()), lit(field.name()), field)
    }

    pub(super) fn item(&self, index: u64, item: &Field) -> Self {
        self.step(format!("[{index}]"), lit(index), item)
    }

    fn step(&self, written: String, key: Expr, part: &Field) -> Self {
        Self {
            name: self.name.clone() + &written,
            expr: ScalarUDF::from(PathStep::default()).call(vec![self.expr.clone(), key]),
            data_type: part.data_type().clone(),
        }
    }

    /// Finds what `path` names in `schema`. Items count from 0. A name with dots in it wins over a
    /// path, and case counts only when it tells two names apart.
    pub fn resolve(schema: &DFSchema, path: &str) -> Result<Self> {
        let Some((at, mut rest)) = leading_name(schema.fields(), path)? else {
            return plan_err!(
                "no column '{path}'; its columns are {}",
                names(schema.fields())
            );
        };
        let mut found = Self::column(schema, at);
        while !rest.is_empty() {
            let here = &found.name;
            let data_type = &found.data_type;
            (found, rest) = match (data_type, item_of(data_type), rest.strip_prefix('.')) {
                (DataType::Struct(fields), _, Some(name)) => match leading_name(fields, name)? {
                    Some((at, rest)) => (found.field(&fields[at]), rest),
                    None => return plan_err!("no '{path}'; '{here}' holds {}", names(fields)),
                },
                (_, Some(item), _) => match leading_index(rest) {
                    Some((index, rest)) => (found.item(index, item), rest),
                    None => {
                        return plan_err!("no '{path}'; '{here}' is a list, so write '{here}[0]'");
                    }
                },
                _ => return plan_err!("no '{path}'; '{here}' is {data_type}"),
            };
        }
        Ok(found)
    }
}

fn names(fields: &Fields) -> String {
    column_list(fields.iter().map(|field| field.name()))
}

/// Finds the field whose name is the longest start of `path`, and returns it with the rest of the
/// path.
fn leading_name<'a>(fields: &Fields, path: &'a str) -> Result<Option<(usize, &'a str)>> {
    let ends = path.rmatch_indices(['.', '[']).map(|(end, _)| end);
    for end in [path.len()].into_iter().chain(ends) {
        let (name, rest) = path.split_at(end);
        let is_exact = fields.iter().any(|field| field.name() == name);
        let matches = |&at: &usize| {
            if is_exact {
                fields[at].name() == name
            } else {
                fields[at].name().eq_ignore_ascii_case(name)
            }
        };
        match (0..fields.len()).filter(matches).collect::<Vec<_>>()[..] {
            [] => {}
            [at] => return Ok(Some((at, rest))),
            _ => return plan_err!("several columns named '{name}'; give them aliases"),
        }
    }
    Ok(None)
}

fn leading_index(path: &str) -> Option<(u64, &str)> {
    let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
    Some((index.trim().parse().ok()?, rest))
}

/// Gives a struct's field by name, or a list's item by index. Unlike DataFusion's own functions, it
/// takes list views, and gives NULL for the field of a NULL struct
/// (<https://github.com/apache/datafusion/issues/25120>).
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct PathStep(Signature);

impl Default for PathStep {
    fn default() -> Self {
        Self(Signature::any(2, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for PathStep {
    fn name(&self) -> &str {
        "sieve_path_step"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of a path depends on its names")
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let whole = args.arg_fields[0].data_type();
        let part = match (whole, args.scalar_arguments[1]) {
            (DataType::Struct(fields), Some(ScalarValue::Utf8(Some(name)))) => {
                fields.find(name).map(|(_, field)| field)
            }
            (_, Some(ScalarValue::UInt64(Some(_)))) => item_of(whole),
            _ => None,
        };
        let part = part.ok_or_else(|| plan_datafusion_err!("{whole} has no such part"))?;
        Ok(Arc::new(Field::clone(part).with_nullable(true)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let whole = args.args[0].to_array(args.number_rows)?;
        let missing = || internal_datafusion_err!("{} has no such part", whole.data_type());
        let part: ArrayRef = match &args.args[1] {
            ColumnarValue::Scalar(ScalarValue::Utf8(Some(name))) => {
                let field = whole
                    .as_struct_opt()
                    .and_then(|all| all.column_by_name(name));
                match field.ok_or_else(missing)? {
                    field if whole.null_count() == 0 || field.data_type().is_null() => {
                        Arc::clone(field)
                    }
                    field => nullif(field, &is_null(&whole)?)?,
                }
            }
            ColumnarValue::Scalar(ScalarValue::UInt64(Some(index))) => {
                let Lists { items, spans } = Lists::of(&whole).ok_or_else(missing)?;
                let places: UInt64Array = (spans.into_iter())
                    .map(|mut span| Some(span.nth(usize::try_from(*index).ok()?)? as u64))
                    .collect();
                take(&items, &places, None)?
            }
            _ => return Err(missing()),
        };
        Ok(ColumnarValue::Array(part))
    }
}
