//! Whether a type holds some values exactly, and which type would.
//!
//! The values decide, and not their type alone, because a reader or a writer makes up the type of a column that has only
//! nulls, and pandas turns integers into floats when one is missing.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, exec_err};
use sieve_io::formats::{as_lance_stores, conform, is_empty_objects};
use sieve_runtime::{cast, unslice};

/// Gives `values` the type `to`, or fails if that would change one.
pub(crate) fn convert(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    if values.data_type() == to {
        return Ok(Arc::clone(values));
    }
    let own = Field::new("", values.data_type().clone(), true);
    if widened(&Field::new("", to.clone(), true), &own, values)?.data_type() != to {
        return exec_err!("it is {}, and {to} cannot hold it exactly", own.data_type());
    }
    Ok(conform(&unslice(values)?, to)?)
}

/// Returns `stored`, with each part that cannot hold its part of `values` changed so that it can. `own` is their field.
/// Whether the result also holds the values that are stored is for the caller to check.
pub(crate) fn widened(stored: &Field, own: &Field, values: &ArrayRef) -> Result<Field> {
    if stored.data_type() == values.data_type() || values.logical_null_count() == values.len() {
        return Ok(stored.clone());
    }
    // A slice of a list still has the items of the other rows.
    let values = unslice(values)?;
    let field = match widened_type(stored.data_type(), &values)? {
        Some(data_type) => stored.clone().with_data_type(data_type),
        None => as_lance_stores(own)
            .with_name(stored.name())
            .with_nullable(true),
    };
    Ok(field)
}

/// Returns `None` if `values` need their own type.
fn widened_type(stored: &DataType, values: &ArrayRef) -> Result<Option<DataType>> {
    use DataType::*;
    let within = |stored: &FieldRef, own: &FieldRef, values: &ArrayRef| {
        let field = widened(stored, own, values)?;
        let is_nullable = field.is_nullable() || (own.is_nullable() && values.is_nullable());
        Result::<_>::Ok(Arc::new(field.with_nullable(is_nullable)))
    };
    let own_type = values.data_type();
    Ok(match (stored, own_type) {
        (_, Dictionary(_, plain)) => return widened_type(stored, &cast(values, plain)?),
        (_, RunEndEncoded(_, plain)) => {
            return widened_type(stored, &cast(values, plain.data_type())?);
        }
        (_, ListView(item) | LargeListView(item)) => {
            return widened_type(stored, &cast(values, &LargeList(Arc::clone(item)))?);
        }
        (Dictionary(_, plain), _) => match widened_type(plain, values)? {
            Some(same) if same == **plain => Some(stored.clone()),
            other => other,
        },
        (FixedSizeList(_, length), FixedSizeList(_, own)) if length != own => None,
        (_, List(own) | LargeList(own) | FixedSizeList(own, _)) => {
            let items = match own_type {
                List(_) => values.as_list::<i32>().values(),
                LargeList(_) => values.as_list::<i64>().values(),
                _ => values.as_fixed_size_list().values(),
            };
            match stored {
                List(item) => Some(List(within(item, own, items)?)),
                LargeList(item) => Some(LargeList(within(item, own, items)?)),
                // The items of a null vector are null, which says nothing of the others.
                FixedSizeList(item, length) => {
                    Some(FixedSizeList(Arc::new(widened(item, own, items)?), *length))
                }
                _ => None,
            }
        }
        (Struct(members), Struct(own)) => {
            let optional = |field: &Field| Arc::new(field.clone().with_nullable(true));
            let mut all = Vec::new();
            for member in members {
                all.push(match own.find(member.name()) {
                    Some((at, own)) => within(member, own, values.as_struct().column(at))?,
                    None => optional(member),
                });
            }
            let added = own.iter().filter(|own| members.find(own.name()).is_none());
            all.extend(added.map(|own| optional(&as_lance_stores(own))));
            Some(Struct(all.into()))
        }
        // A map's key and value go by position, since each writer has its own names for them.
        (Map(entries, sorted), Map(_, own_sorted)) if sorted == own_sorted => {
            let Struct(members) = entries.data_type() else {
                return Ok(None);
            };
            let own = values.as_map().entries();
            let pairs = members.iter().zip(own.fields().iter().zip(own.columns()));
            let members = pairs.map(|(member, (own, values))| within(member, own, values));
            let members = Struct(members.collect::<Result<_>>()?);
            let entries = Field::clone(entries).with_data_type(members);
            Some(Map(Arc::new(entries), *sorted))
        }
        _ if holds_exactly(stored, values) => Some(stored.clone()),
        _ if stored.is_integer() && own_type.is_floating() => Some(Float64),
        _ if stored.is_floating() && own_type.is_integer() && comes_back(&Float64, values) => {
            Some(Float64)
        }
        _ => None,
    })
}

/// Whether `to`, which [`widened`] made of the type of `values`, has an integer where they have a float that is not null.
pub(crate) fn turns_floats_into_integers(values: &ArrayRef, to: &DataType) -> bool {
    use DataType::*;
    if values.logical_null_count() == values.len() {
        return false;
    }
    let inner = match to {
        Struct(members) => members.to_vec(),
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => {
            vec![Arc::clone(item)]
        }
        _ => return values.data_type().is_floating() && to.is_integer(),
    };
    // New members come after those that the values have.
    let data = values.to_data();
    let mut pairs = data.child_data().iter().cloned().map(make_array).zip(inner);
    pairs.any(|(values, to)| turns_floats_into_integers(&values, to.data_type()))
}

/// Whether `stored` holds `values`, which are not nested.
fn holds_exactly(stored: &DataType, values: &ArrayRef) -> bool {
    use DataType::*;
    let own = values.data_type();
    match (stored, own) {
        _ if stored == own => true,
        (Struct(_), _) => is_empty_objects(values),
        (Binary | LargeBinary, Binary | LargeBinary | BinaryView) => true,
        (Float32 | Float64, Float16 | Float32) => true,
        (Timestamp(_, zone), Timestamp(_, own_zone)) if zone == own_zone => {
            comes_back(stored, values)
        }
        // A float may be the nearest to a decimal, and still not equal it.
        _ if stored.is_decimal() && own.is_floating()
            || stored.is_floating() && own.is_decimal() =>
        {
            false
        }
        _ if stored.is_numeric() && own.is_numeric() => comes_back(stored, values),
        _ => stored.is_string() && own.is_string(),
    }
}

/// Whether `values` are the same after a cast to `stored` and back.
fn comes_back(stored: &DataType, values: &ArrayRef) -> bool {
    let back = cast(values, stored).and_then(|there| cast(&there, values.data_type()));
    back.is_ok_and(|back| back.as_ref() == values.as_ref())
}
