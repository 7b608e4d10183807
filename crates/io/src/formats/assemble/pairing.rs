//! Joins arrays, row for row, to each other and to the tables beside them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};
use sieve_runtime::option_error;

use super::columns::{ArrayColumn, into_columns};
use super::shards::{TableShard, table_shards};
use super::survey::Surveyed;
use crate::formats::arrays::ArrayDecoder;
use crate::formats::file::DataFile;
use crate::formats::find::LeftOut;
use crate::formats::format::InputFormat;
use crate::formats::parts::{Decoder, Part, Stretch};
use crate::formats::schema::{Counter, FileSchema, unify};
use crate::formats::storage::Storage;

/// The rows that one file gives to a strand of a [`Part`].
struct StrandLink {
    schema: FileSchema,
    rows: usize,
    stretches: Vec<Stretch>,
}

/// Files of one kind that are beside the arrays.
struct Companions {
    files: Vec<Surveyed>,
    rows: Vec<usize>,
}

impl Companions {
    fn total(&self) -> usize {
        self.rows.iter().sum()
    }
}

/// Joins `files` by position. The result has the columns `file` and `row`, those of the tables, and
/// then the arrays.
pub(super) fn join(
    storage: &Storage,
    files: Vec<Surveyed>,
    left_out: &mut LeftOut,
) -> Result<Vec<TableShard>> {
    let (arrays, tables): (Vec<_>, Vec<_>) = files.into_iter().partition(Surveyed::is_arrays);
    let groups = by_kind(storage, tables)?;
    let totals: Vec<usize> = groups.iter().map(Companions::total).collect();
    let mut columns = into_columns(arrays, &totals, left_out)?;
    drop_unrelated_arrays(&mut columns, left_out)?;
    let Some(main) = columns.first() else {
        return Ok(Vec::new());
    };
    let table = match choose(groups, main, left_out)? {
        Some(Companions { files, rows }) => {
            let shards = table_shards(storage, files)?.into_iter().zip(rows);
            shards
                .map(|(shard, rows)| table_link(shard, rows))
                .collect()
        }
        None => Vec::new(),
    };
    let is_taken = |name: &str| {
        table
            .iter()
            .any(|link: &StrandLink| link.schema.schema.fields().find(name).is_some())
    };
    let unused = |name: &str, is_taken: bool| {
        if is_taken {
            format!("npy_{name}")
        } else {
            name.to_owned()
        }
    };
    let names: Vec<String> = (columns.iter().map(|c| unused(&c.name, is_taken(&c.name)))).collect();
    let origin = ["file", "row"]
        .map(|name| unused(name, is_taken(name) || names.iter().any(|own| own == name)));
    let mut strands: Vec<Vec<StrandLink>> = (columns
        .iter()
        .zip(&names)
        .map(|(column, name)| array_links(column, name)))
    .collect();
    mark_origins(&mut strands[0], main, &origin);
    // The tables' columns come first, then the 1-D arrays such as ids, and then the vectors.
    let flat_start = columns
        .iter()
        .take_while(|c| c.shards[0].array.length.is_some())
        .count();
    let mut order: Vec<usize> = (flat_start..strands.len()).chain(0..flat_start).collect();
    if !table.is_empty() {
        order.insert(0, strands.len());
        strands.push(table);
    }

    let count = strands[0].len();
    let is_aligned = |strand: &Vec<StrandLink>| {
        strand.len() == count
            && strand
                .iter()
                .zip(&strands[0])
                .all(|(a, b)| a.rows == b.rows)
    };
    let mut shards = Vec::new();
    let cuts = if strands.iter().all(is_aligned) {
        (0..count).map(|at| at..at + 1).collect()
    } else {
        vec![0..usize::MAX; 1]
    };
    for cut in cuts {
        let links = |at: usize| &strands[at][cut.start..cut.end.min(strands[at].len())];
        let mut fields = vec![
            Arc::new(Field::new(&origin[0], DataType::Utf8, false)),
            Arc::new(Field::new(&origin[1], DataType::Int64, false)),
        ];
        let mut metadata = std::collections::HashMap::new();
        for &at in &order {
            let schema = unify(
                &links(at)
                    .iter()
                    .map(|link| &link.schema)
                    .collect::<Vec<_>>(),
            )?;
            fields.extend(schema.fields().iter().cloned());
            metadata.extend(schema.metadata);
        }
        let stretches = |at| {
            links(at)
                .iter()
                .flat_map(|link| link.stretches.clone())
                .collect()
        };
        let first = &main.shards[cut.start];
        shards.push(TableShard {
            found: first.found.clone(),
            position: first.position,
            schema: FileSchema {
                file_name: first.origin.clone(),
                schema: Arc::new(Schema::new_with_metadata(fields, metadata)),
                blank_columns: Vec::new(),
            },
            parts: vec![Arc::new(Part {
                strands: (0..strands.len()).map(stretches).collect(),
            })],
            parquet: None,
        });
    }
    Ok(shards)
}

/// Groups `tables` by their kind of file, with the likeliest to be metadata first.
fn by_kind(storage: &Storage, mut tables: Vec<Surveyed>) -> Result<Vec<Companions>> {
    tables.sort_by_key(|file| (file.kind().is_often_side(), file.format.is_text()));
    let mut groups: Vec<Companions> = Vec::new();
    for mut file in tables {
        let rows = file.count_rows(storage)?;
        let is_like = |group: &&mut Companions| {
            group.files[0].kind() == file.kind() && !file.kind().is_document
        };
        match groups.iter_mut().find(is_like) {
            Some(group) => {
                group.files.push(file);
                group.rows.push(rows);
            }
            None => groups.push(Companions {
                files: vec![file],
                rows: vec![rows],
            }),
        }
    }
    Ok(groups)
}

/// Returns whether a file whose rows do not match the vectors' was still meant to go with them.
fn is_meant_as_metadata(file: &DataFile, rows: usize, vectors: usize) -> bool {
    let name = file.base_name().to_lowercase();
    rows > 1
        && (rows.max(vectors) <= 2 * rows.min(vectors)
            || name.starts_with("id")
            || name.starts_with("meta"))
}

fn mismatch<T>(array: &DataFile, rows: usize, other: &DataFile, other_rows: usize) -> Result<T> {
    plan_err!(
        "{array} has {rows} rows but its metadata {other} has {other_rows}; files are joined by position, \
         so give only those that belong together, as with a glob such as '*.npy'"
    )
}

/// Checks the row counts of `files`. If they are as many as the arrays, each must match its array.
/// Otherwise only the totals must agree.
fn check_counts(main: &ArrayColumn, files: &[&DataFile], rows: &[usize]) -> Result<()> {
    if rows.len() == main.shards.len() {
        let mut pairs = main.shards.iter().zip(files.iter().zip(rows));
        if let Some((own, (other, &rows))) = pairs.find(|(own, (_, rows))| own.array.rows != **rows)
        {
            return mismatch(&own.found.file, own.array.rows, other, rows);
        }
    }
    match rows.iter().sum::<usize>() {
        total if total == main.rows() => Ok(()),
        total => plan_err!(
            "{} and the arrays after it have {} rows in all, but {} and the files like it have {total}; \
             files are joined by position, so give only those that belong together",
            main.shards[0].found.file,
            main.rows(),
            files[0]
        ),
    }
}

fn drop_unrelated_arrays(columns: &mut Vec<ArrayColumn>, left_out: &mut LeftOut) -> Result<()> {
    for at in (1..columns.len()).rev() {
        let main = &columns[0];
        let column = &columns[at];
        let rows = column.rows();
        let first = &column.shards[0];
        if rows != main.rows() && first.array.length.is_some() {
            return Err(option_error!(
                "{} has the arrays '{}' of {} rows and '{}' of {rows}; save the one to read in a file of its own, \
                 or pick a split with dedup's {SPLIT}",
                first.origin,
                main.name,
                main.rows(),
                column.name
            ));
        }
        if rows == main.rows() || is_meant_as_metadata(&first.found.file, rows, main.rows()) {
            let files: Vec<&DataFile> = column
                .shards
                .iter()
                .map(|shard| &shard.found.file)
                .collect();
            let counts: Vec<usize> = column.shards.iter().map(|shard| shard.array.rows).collect();
            check_counts(main, &files, &counts)?;
        } else {
            let reason = format!(
                "'{}' has {rows} values for {} vectors",
                column.name,
                main.rows()
            );
            left_out.add(&first.found.file, reason);
            columns.remove(at);
        }
    }
    Ok(())
}

/// Returns the tables to join to the arrays, if any.
fn choose(
    mut groups: Vec<Companions>,
    main: &ArrayColumn,
    left_out: &mut LeftOut,
) -> Result<Option<Companions>> {
    let is_meant = |group: &Companions| {
        let first = &group.files[0];
        first.format == InputFormat::Parquet
            || (first.found.is_named && !first.kind().is_often_side())
            || (first.format != InputFormat::Text
                && is_meant_as_metadata(first.file(), group.total(), main.rows()))
    };
    let is_settings = |group: &Companions| group.files[0].kind().is_document && group.total() == 1;
    let matching = groups
        .iter()
        .position(|group| group.total() == main.rows() && !is_settings(group));
    let chosen = matching.or_else(|| groups.iter().position(is_meant));
    let chosen = chosen.map(|at| groups.remove(at));
    if let Some(group) = &chosen {
        let files: Vec<&DataFile> = group.files.iter().map(Surveyed::file).collect();
        check_counts(main, &files, &group.rows)?;
    }
    for group in &groups {
        let reason = if group.total() == main.rows() {
            "only one kind of file is joined to the arrays".to_owned()
        } else {
            format!("{} rows for {} vectors", group.total(), main.rows())
        };
        group
            .files
            .iter()
            .for_each(|file| left_out.add(file.file(), &reason));
    }
    Ok(chosen)
}

fn table_link(shard: TableShard, rows: usize) -> StrandLink {
    let stretches = shard
        .parts
        .iter()
        .flat_map(|part| part.stretches().cloned());
    StrandLink {
        stretches: stretches.collect(),
        schema: shard.schema,
        rows,
    }
}

fn array_links(column: &ArrayColumn, name: &str) -> Vec<StrandLink> {
    let links = column.shards.iter().map(|shard| {
        let decoder = ArrayDecoder {
            column: name.to_owned(),
            array: shard.array.clone(),
        };
        StrandLink {
            schema: FileSchema {
                file_name: shard.origin.clone(),
                schema: Arc::new(Schema::new(vec![decoder.field()])),
                blank_columns: Vec::new(),
            },
            rows: shard.array.rows,
            stretches: vec![Stretch {
                file: shard.found.file.clone(),
                decoder: Decoder::Array(decoder),
                constants: shard.found.partition_values(),
                counter: None,
            }],
        }
    });
    links.collect()
}

/// Adds the columns that say which file each vector is in, and where.
fn mark_origins(links: &mut [StrandLink], column: &ArrayColumn, [file, row]: &[String; 2]) {
    let mut previous = "";
    let mut start = 0;
    for (link, shard) in links.iter_mut().zip(&column.shards) {
        if shard.origin != previous {
            previous = &shard.origin;
            start = 0;
        }
        let stretch = &mut link.stretches[0];
        stretch
            .constants
            .insert(0, (file.clone(), Some(shard.origin.clone())));
        stretch.counter = Some(Counter {
            column: row.clone(),
            start,
            step: 1,
        });
        start += link.rows as i64;
    }
}
