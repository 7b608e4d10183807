//! What is known of an opened table without reading its rows.

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use sieve_checkpoint::Digest;

use super::assemble::TableShard;
use super::lance::LanceTable;
use super::parts::{Decoder, Stretch};
use super::table::FileTable;

/// A text that differs whenever the rows of `table` may. There is one only for files and for a Lance dataset.
pub async fn table_fingerprint(table: &dyn TableProvider) -> Result<Option<String>> {
    let Some(files) = table.downcast_ref::<FileTable>() else {
        let dataset = LanceTable::dataset_of(table).await?;
        return Ok(dataset.map(|dataset| format!("{} {}", dataset.uri(), dataset.fingerprint())));
    };
    let mut digest = Digest::default();
    for shard in files.shards.iter() {
        digest.add(&shard.found.file.name);
        for stretch in shard.parts.iter().flat_map(|part| part.stretches()) {
            digest.add(&stretch.file.fingerprint());
            if let Decoder::Pictures(run) = &stretch.decoder {
                for file in run.picture_files() {
                    digest.add(&file.fingerprint());
                }
            }
        }
        // The tables of several paths share one folder, whose other files count with the first.
        if let Some(folder) = files.pictures.as_ref().filter(|_| shard.position == 0) {
            for file in folder.files_beside_pictures() {
                digest.add(&file.fingerprint());
            }
        }
    }
    Ok(Some(digest.finish()))
}

/// The number of rows of `table`, if opening it has shown that.
pub async fn known_rows(table: &dyn TableProvider) -> Result<Option<usize>> {
    if let Some(files) = table.downcast_ref::<FileTable>() {
        return Ok(files.shards.iter().map(rows_of_shard).sum());
    }
    match LanceTable::dataset_of(table).await? {
        Some(dataset) => dataset.count_rows().await.map(Some),
        None => Ok(None),
    }
}

fn rows_of_shard(shard: &TableShard) -> Option<usize> {
    if let Some(parquet) = &shard.parquet {
        return Some(parquet.footer.rows);
    }
    let rows = |stretch: &Stretch| match &stretch.decoder {
        Decoder::Csv(decoder) => Some(decoder.row_count()),
        Decoder::Json(decoder) => Some(decoder.row_count()),
        Decoder::Array(decoder) => Some(decoder.array.rows),
        Decoder::Pictures(run) => Some(run.picture_files().len()),
        Decoder::Tar(decoder) => Some(decoder.rows),
        _ => None,
    };
    let first_strands = shard.parts.iter().flat_map(|part| part.strands.first());
    first_strands.flatten().map(rows).sum()
}
