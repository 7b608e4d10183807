//! What a job on pictures does beyond a job on texts: finds them, and prefers the largest.

use std::path::{Path, PathBuf};

use datafusion::common::DFSchema;
use datafusion::logical_expr::ScalarUDF;
use datafusion::prelude::{Expr, SessionContext};
use futures::TryStreamExt;
use sieve_corpus::without_signatures;
use sieve_io::picture_forms::{
    PictureCells, PictureColumn, PictureSize, PictureSource, find_picture_names, find_pictures,
};
use sieve_runtime::message;

use super::error::{Error, Result};
use super::input_rows::read_columns;
use super::options::{Image, Options};
use super::relations::{NamedFrame, Relations, find_column};
use crate::formats::Opened;
use crate::spec::Spec;
use crate::text::TextModel;
use crate::vector_forms::ColumnPath;

pub(super) const SIZE_COLUMN: &str = "__sieve_picture_size";

/// Fails if an option does not go with pictures.
pub(super) fn check_options(options: &Options, spec: &Spec) -> Result<()> {
    let fault = if spec.metric.of_vectors().is_none() {
        message!(
            "{IMAGE} compares vectors, and {METRIC} '{}' does not; leave out {METRIC}. To drop only identical files, \
             leave out {IMAGE} instead, and give {METRIC} identical, with {COLUMN} for the column of their bytes",
            spec.metric.name()
        )
    } else if options.column.is_some() || options.encoding.is_some() {
        message!("{IMAGE} makes the vectors, so leave out {COLUMN} and {ENCODING}")
    } else if matches!(options.model, Some(TextModel::Custom(_))) {
        message!(
            "with {IMAGE}, {MODEL} must be a name or a folder; or embed the pictures yourself, and give the vectors"
        )
    } else {
        return Ok(());
    };
    Err(Error::invalid(fault))
}

/// Fills in [`Relations::pictures`]. A corpus that is appended to needs none, since it stores its vectors.
pub(super) async fn find(
    ctx: &SessionContext,
    tables: &mut Relations,
    image: &Image,
    appends: bool,
) -> Result<()> {
    let named = match image {
        Image::Found => None,
        Image::Column(name) => Some(name.as_str()),
    };
    let own = cells(ctx, &tables.input, tables.input_files.as_ref(), named).await?;
    tables.pictures.insert(tables.input.name.clone(), own);
    for table in &tables.references {
        let files = tables.reference_files.get(&table.name);
        let named = named.filter(|name| ColumnPath::resolve(table.frame.schema(), name).is_ok());
        match cells(ctx, table, files, named).await {
            Ok(found) => drop(tables.pictures.insert(table.name.clone(), found)),
            Err(_) if appends => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// With no column of ids, the pictures of a folder are named by their paths, and the samples of a tar by their keys.
pub(super) fn default_id(tables: &Relations) -> Option<String> {
    let name = tables.input_files.as_ref()?.naming_column()?;
    let has_id = find_column(tables.input.frame.schema().fields(), "id").is_some();
    (!has_id).then(|| name.to_owned())
}

/// The key by which the largest of `pictures` comes first, in descending order.
pub(super) fn size_of(pictures: &Expr) -> Expr {
    ScalarUDF::from(PictureSize::default()).call(vec![pictures.clone()])
}

async fn cells(
    ctx: &SessionContext,
    table: &NamedFrame,
    files: Option<&Opened>,
    named: Option<&str>,
) -> Result<Expr> {
    let stored = table.frame.schema().as_arrow();
    // The signatures of a corpus are bytes too.
    let fields = without_signatures(stored).fields().clone();
    let has_signatures = fields.len() < stored.fields().len();
    let schema = DFSchema::from_unqualified_fields(fields, Default::default())?;
    let found = match find_pictures(&schema, &table.name, named) {
        Err(_) if has_signatures && named.is_none() => {
            return Err(Error::invalid(message!(
                "'{}' is a corpus of texts, and no column of it clearly holds pictures; name one with {IMAGE}, or \
                 leave out {IMAGE} and compare texts, with {TEXT} and {METRIC} jaccard",
                table.name
            )));
        }
        found => found?,
    };
    let mut folder = std::env::current_dir().unwrap_or_default();
    if let [only] = &found[..]
        && !only.data_type.is_binary()
        && let Some(beside) = files.and_then(folder_of).filter(|own| *own != folder)
    {
        let paths = first_paths(ctx, table, &only.expr).await?;
        let found_in = |folder: &Path| {
            paths
                .iter()
                .filter(|path| folder.join(path).is_file())
                .count()
        };
        let here = found_in(&folder);
        let there = found_in(&beside);
        if there > here {
            folder = beside;
        }
        if here > 0 && there > 0 {
            log::warn!(
                "the paths in '{}' lead to files both from its own folder and from the working directory; they are \
                 taken from '{}'",
                table.name,
                folder.display()
            );
        }
    }
    let columns = found.into_iter().map(|path| path.expr).collect();
    let names = find_picture_names(&schema).map(|path| path.expr);
    Ok(PictureCells::of(columns, &folder, names))
}

/// The local folder that holds a table's files, unless they are a stream that can be read only once.
fn folder_of(files: &Opened) -> Option<PathBuf> {
    let path = Path::new(&files.inputs.first()?.name);
    let is_lance = path
        .extension()
        .is_some_and(|extension| extension == "lance");
    if path.is_dir() && !is_lance {
        return path.canonicalize().ok();
    }
    // A glob does not exist.
    let is_stream = path.exists() && !path.is_file() && !is_lance;
    path.parent().filter(|_| !is_stream)?.canonicalize().ok()
}

/// The relative paths among the table's first rows.
async fn first_paths(
    ctx: &SessionContext,
    table: &NamedFrame,
    column: &Expr,
) -> Result<Vec<PathBuf>> {
    const SAMPLED_ROWS: usize = 64;
    let pictures = table
        .frame
        .clone()
        .select([column.clone().alias("pictures")])?;
    let first = pictures
        .limit(0, Some(SAMPLED_ROWS))?
        .into_unoptimized_plan();
    let mut batches = read_columns(ctx.state(), first, vec!["pictures".to_owned()]);
    let mut paths = Vec::new();
    while let Some(batch) = batches.try_next().await? {
        let column = PictureColumn::new(batch.column(0))?;
        for row in 0..column.len() {
            if let Some(PictureSource::Path(path)) = column.source(row) {
                paths.push(PathBuf::from(path));
            }
        }
    }
    paths.retain(|path| path.is_relative());
    Ok(paths)
}
