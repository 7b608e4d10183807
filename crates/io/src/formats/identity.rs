//! Tells when two paths lead to one file, whose rows would each be taken for their own duplicate.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};
use sieve_lance::Dataset;
use sieve_runtime::option_error;

use super::file::DataFile;
use super::find::local_path;
use super::lance::LanceTable;
use super::parts::{Decoder, Stretch};
use super::stores::{bucket_identity, remote_url};
use super::table::FileTable;

/// Equal for every path to the same rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Identity {
    /// The size and the position in an archive come with the place. The size guards against a file
    /// system that gives many files one inode number.
    File(Place, u64, Option<u64>),
    /// The version and the time at which it was written come with the place.
    Dataset(Place, u64, u128),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    /// A device and an inode number, which links of both kinds share.
    Inode(u64, u64),
    /// A kind of store, a bucket and a key.
    Object(String, String, String),
    Other(String),
}

impl Place {
    fn of_path(path: &str) -> Self {
        if let Some(url) = remote_url(path) {
            let (kind, bucket) = bucket_identity(&url);
            let key = path.splitn(4, '/').nth(3).unwrap_or_default();
            return Self::Object(kind.to_owned(), bucket, key.trim_matches('/').to_owned());
        }
        match Path::new(&local_path(path)).metadata() {
            Ok(metadata) => Self::Inode(metadata.dev(), metadata.ino()),
            Err(_) => Self::Other(path.to_owned()),
        }
    }
}

impl Identity {
    pub fn of_file(file: &DataFile) -> Self {
        let place = match file.version.inode() {
            Some((device, number)) => Place::Inode(device, number),
            None => Place::of_path(&format!("{}/{}", file.store, file.location)),
        };
        let member = file.member.as_ref().map(|member| member.stored.start);
        Self::File(place, file.stored_bytes, member)
    }

    /// A deduplicated folder is made of hard links to its input, and must behave as copies would. So a picture is known
    /// by its path, with symbolic links followed.
    fn of_picture(file: &DataFile) -> Self {
        if !file.is_local() {
            return Self::of_file(file);
        }
        let path = file.link_target.as_ref().unwrap_or(&file.location);
        Self::File(Place::Other(path.clone()), file.stored_bytes, None)
    }

    pub fn of_dataset(dataset: &Dataset) -> Self {
        let place = Place::of_path(dataset.uri());
        Self::Dataset(place, dataset.version(), dataset.written_at())
    }
}

/// Fails if a file or dataset is in two of the `inputs` of a deduplication, or in one of them and
/// in a reference table. A query that picks some of a file's rows or columns is left to its author.
pub fn check_disjoint<'a>(
    inputs: impl IntoIterator<Item = &'a LogicalPlan>,
    references: impl IntoIterator<Item = &'a LogicalPlan>,
) -> Result<()> {
    let alias = |name: &str, earlier: &str| {
        if name == earlier {
            String::new()
        } else {
            format!(", as {earlier}")
        }
    };
    let inputs = Vec::from_iter(inputs);
    let references = Vec::from_iter(references);
    if inputs.len() + references.len() < 2 {
        return Ok(());
    }
    let mut read = HashMap::<Identity, String>::new();
    for input in inputs {
        let files = whole_files(input);
        for (identity, name) in &files {
            if let Some(earlier) = read.get(identity) {
                return plan_err!(
                    "{name} is also in an earlier table{}, so each of its rows would be dropped as a duplicate of itself; list it once",
                    alias(name, earlier)
                );
            }
        }
        read.extend(files);
    }
    for (identity, name) in references.into_iter().flat_map(whole_files) {
        if let Some(earlier) = read.get(&identity) {
            return Err(option_error!(
                "{name} is in {AGAINST} and also in the input{}, so each of its rows would be dropped as a duplicate of itself; leave it out of one",
                alias(&name, earlier)
            ));
        }
    }
    Ok(())
}

/// Lists the files and datasets of which `plan` gives every row and column, with their names.
fn whole_files(plan: &LogicalPlan) -> Vec<(Identity, String)> {
    let keeps_all = match plan {
        LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
            let table = source_as_provider(&scan.source);
            return table.map_or_else(|_| Vec::new(), |table| files_of(table.as_ref()));
        }
        LogicalPlan::Projection(projection) => {
            let columns = projection.expr.iter().flat_map(Expr::column_refs);
            let used: HashSet<_> = columns.map(|column| &column.name).collect();
            let mut given = projection.input.schema().fields().iter();
            given.all(|field| used.contains(field.name()))
        }
        LogicalPlan::Sort(sort) => sort.fetch.is_none(),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => true,
        _ => false,
    };
    let inputs = plan.inputs().into_iter().filter(|_| keeps_all);
    inputs.flat_map(whole_files).collect()
}

fn files_in(stretch: &Stretch) -> Vec<(Identity, String)> {
    match &stretch.decoder {
        Decoder::Pictures(run) => (run.picture_files())
            .map(|file| (Identity::of_picture(file), file.name.clone()))
            .collect(),
        _ => vec![(Identity::of_file(&stretch.file), stretch.file.name.clone())],
    }
}

fn files_of(table: &dyn TableProvider) -> Vec<(Identity, String)> {
    if let Some(files) = table.downcast_ref::<FileTable>() {
        // The later strands hold only ids or metadata, which two sets of vectors may share.
        let parts = files.shards.iter().flat_map(|shard| &shard.parts);
        let stretches = parts.flat_map(|part| part.strands.iter().take(1).flatten());
        return stretches.flat_map(files_in).collect();
    }
    let ours = table
        .downcast_ref::<LanceTable>()
        .map(LanceTable::last_seen);
    if let Some(dataset) = ours.or_else(|| Dataset::of_stock_provider(table)) {
        return vec![(Identity::of_dataset(&dataset), dataset.uri().to_owned())];
    }
    let view = table.get_logical_plan();
    view.map_or_else(Vec::new, |plan| whole_files(&plan))
}
