//! From files to the shards of one table, and its schema.

mod columns;
mod pairing;
mod repeats;
mod shards;
mod sides;
mod survey;
mod surveyors;
mod surveys;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;

pub(super) use self::shards::TableShard;
pub(super) use self::sides::Unreadable;
pub(super) use self::survey::Surveyed;
pub use self::surveyors::{FileSurvey, RemoteSurveyors, SurveyRequest, Surveyors};
pub(super) use self::surveys::{survey_all, tars_or_tables};
use super::find::{FoundFile, LeftOut};
use super::schema::unify;
use super::shards::Rowless;
use super::storage::Storage;

/// Spark reads a Parquet file by this copy of its schema, and would not see an added column.
pub(crate) const SPARK_SCHEMA: &str = "org.apache.spark.sql.parquet.row.metadata";

/// Turns `files` into shards, in the same order. There are none if no file has a column.
/// The files that are passed over for having no rows are added to `rowless`.
pub(super) fn shards(
    storage: &Storage,
    mut files: Vec<Surveyed>,
    unreadable: Vec<Unreadable>,
    left_out: &mut LeftOut,
    rowless: &mut Rowless,
) -> Result<Vec<TableShard>> {
    repeats::drop_repeats(&mut files);
    // An empty shard's writer had no values to take its types from.
    let has_rows =
        (files.iter()).any(|file| file.known_rows != Some(0) && !file.kind().is_document);
    let is_empty = |file: &mut Surveyed| {
        file.known_rows == Some(0) && (has_rows || file.schema.fields().is_empty())
    };
    let (no_columns, empty_tables): (Vec<_>, _) =
        (files.extract_if(.., is_empty)).partition(|file| file.schema.fields().is_empty());
    (rowless.files).extend(no_columns.into_iter().map(|file| file.found));
    rowless.tables = shards::table_shards(storage, empty_tables)?;

    let origin = |found: &FoundFile| (!found.is_named).then_some(found.argument);
    let mut by_origin: BTreeMap<_, (Vec<_>, Vec<_>)> = BTreeMap::new();
    for file in files {
        by_origin
            .entry(origin(&file.found))
            .or_default()
            .0
            .push(file);
    }
    for file in unreadable {
        by_origin
            .entry(origin(&file.candidate.found))
            .or_default()
            .1
            .push(file);
    }
    let mut files = Vec::new();
    for (readable, unreadable) in by_origin.into_values() {
        files.extend(sides::without_side_files(readable, unreadable, left_out)?);
    }
    files.sort_by_key(|file| file.position);

    let mut tables = Vec::new();
    let mut shards = Vec::new();
    for group in joinable_groups(files) {
        if group.iter().any(Surveyed::is_arrays) {
            shards.extend(pairing::join(storage, group, left_out)?)
        } else {
            tables.extend(group)
        }
    }
    tables.sort_by_key(|file| file.position);
    shards.extend(shards::table_shards(storage, tables)?);
    shards.sort_by_key(|shard| shard.position);
    Ok(shards)
}

/// Groups the files that may be joined by position. If every argument has vectors, each is a group.
/// Otherwise some hold only the ids or metadata of others, and all are one group.
fn joinable_groups(files: Vec<Surveyed>) -> Vec<Vec<Surveyed>> {
    let mut by_argument: BTreeMap<usize, Vec<Surveyed>> = BTreeMap::new();
    for file in files {
        by_argument
            .entry(file.found.argument)
            .or_default()
            .push(file);
    }
    let groups: Vec<Vec<Surveyed>> = by_argument.into_values().collect();
    if groups
        .iter()
        .all(|group| group.iter().any(Surveyed::has_vectors))
    {
        groups
    } else {
        vec![groups.into_iter().flatten().collect()]
    }
}

/// Returns a schema with the files' columns, and then those that only partition folders stand for.
pub(super) fn table_schema(shards: &[TableShard]) -> Result<Schema> {
    let schemas: Vec<_> = shards.iter().map(|shard| &shard.schema).collect();
    let Schema {
        fields,
        mut metadata,
    } = unify(&schemas)?;
    let mut names: HashSet<String> = fields.iter().map(|field| field.name().clone()).collect();
    let mut fields = fields.to_vec();
    for (key, _) in shards
        .iter()
        .flat_map(|shard| shard.found.partition_values())
    {
        if names.insert(key.clone()) {
            let text = DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8));
            fields.push(Arc::new(Field::new(key, text, true)));
        }
    }
    let is_as_spark_wrote = |shard: &TableShard| {
        shard.parquet.is_some() && shard.schema.schema.fields()[..] == fields[..]
    };
    if !shards.iter().all(is_as_spark_wrote) {
        metadata.remove(SPARK_SCHEMA);
    }
    Ok(Schema::new_with_metadata(fields, metadata))
}
