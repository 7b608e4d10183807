//! Every form of a picture as one struct.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, StringViewArray, StringViewBuilder, StructArray,
    new_null_array,
};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{is_not_null, is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use sieve_runtime::cast;

use crate::text_forms::is_text;

pub(super) fn is_bytes(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_binary(),
        other => other.is_binary(),
    }
}

/// Whether this is the struct in which Hugging Face stores a picture. A field that is null in every row may have no type.
pub(super) fn is_struct(data_type: &DataType) -> bool {
    let DataType::Struct(fields) = data_type else {
        return false;
    };
    let fits = |field: &Field| match field.name().as_str() {
        "bytes" => is_bytes(field.data_type()) || field.data_type().is_null(),
        "path" => is_text(field.data_type()),
        _ => false,
    };
    !fields.is_empty() && fields.iter().all(|field| fits(field))
}

/// Whether a column of this type can hold pictures.
pub fn holds_pictures(data_type: &DataType) -> bool {
    is_bytes(data_type) || is_text(data_type) || is_struct(data_type)
}

/// The bytes and the paths that `array` holds, in any of the forms.
pub(super) fn split(array: &ArrayRef) -> Result<(BinaryViewArray, StringViewArray)> {
    let nothing = || new_null_array(&DataType::Null, array.len());
    let (bytes, paths) = match array.data_type() {
        other if is_bytes(other) => (Arc::clone(array), nothing()),
        other if is_text(other) => (nothing(), Arc::clone(array)),
        other if is_struct(other) => {
            let part = |name: &str| match array.as_struct().column_by_name(name) {
                Some(part) if array.null_count() == 0 => Ok(Arc::clone(part)),
                Some(part) if !part.data_type().is_null() => nullif(part, &is_null(array)?),
                _ => Ok(nothing()),
            };
            (part("bytes")?, part("path")?)
        }
        other => {
            return plan_err!("pictures are bytes, paths or a struct of both, and not {other}");
        }
    };
    Ok((
        cast(&bytes, &DataType::BinaryView)?
            .as_binary_view()
            .clone(),
        cast(&paths, &DataType::Utf8View)?.as_string_view().clone(),
    ))
}

/// Gives a struct of `bytes` and `path`, which means the same in any process. A picture without
/// bytes is read from its path, which is absolute. Of one with bytes, the path is only a name.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct PictureCells(Signature);

impl Default for PictureCells {
    fn default() -> Self {
        Self(Signature::variadic_any(Volatility::Immutable))
    }
}

impl PictureCells {
    /// A row's picture is in the first of `columns` that has one. Relative paths start from
    /// `folder`, and `names` is for the pictures that have no path.
    pub fn of(columns: Vec<Expr>, folder: &Path, names: Option<Expr>) -> Expr {
        // A folder whose name is not UTF-8 cannot be in a plan, and paths then stay relative.
        let folder = lit(folder.to_str().unwrap_or_default());
        let names = names.unwrap_or(lit(ScalarValue::Utf8(None)));
        ScalarUDF::from(Self::default()).call([vec![folder, names], columns].concat())
    }

    fn fields() -> Fields {
        Fields::from(vec![
            Field::new("bytes", DataType::BinaryView, true),
            Field::new("path", DataType::Utf8View, true),
        ])
    }
}

impl ScalarUDFImpl for PictureCells {
    fn name(&self) -> &str {
        "sieve_picture"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Struct(Self::fields()))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let [ColumnarValue::Scalar(folder), names, first, others @ ..] = &call.args[..] else {
            return internal_err!("{} takes a folder, names and pictures", self.name());
        };
        let folder = Path::new(folder.try_as_str().flatten().unwrap_or_default());
        let names = cast(&names.to_array(rows)?, &DataType::Utf8View)?;
        let names = names.as_string_view();
        let (mut bytes, own_paths) = split(&first.to_array(rows)?)?;
        for other in others {
            let (other, _) = split(&other.to_array(rows)?)?;
            bytes = (zip(&is_not_null(&bytes)?, &bytes, &other)?.as_binary_view()).clone();
        }
        let mut paths = StringViewBuilder::with_capacity(rows);
        for (row, path) in own_paths.iter().enumerate() {
            match path.filter(|path| !path.is_empty()) {
                Some(path) if bytes.is_valid(row) || path.contains("://") => {
                    paths.append_value(path)
                }
                Some(path) => paths.append_value(folder.join(path).to_string_lossy()),
                None if bytes.is_valid(row) && names.is_valid(row) => {
                    paths.append_value(names.value(row))
                }
                None => paths.append_null(),
            }
        }
        let parts: Vec<ArrayRef> = vec![Arc::new(bytes), Arc::new(paths.finish())];
        let cells = StructArray::try_new(Self::fields(), parts, None)?;
        Ok(ColumnarValue::Array(Arc::new(cells)))
    }
}
