//! Writes one shard of a job's output.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use super::chunks;
use crate::cluster::task_exec::TaskRun;
use crate::formats::Shard;
use crate::packed::{pack, pack_batch, unpack_batch};
use crate::physical_plan::Batches;
use crate::writers::{FileTarget, Marks, Selection, WrittenShard, folder_of, write_shard};

/// It gives one chunk: what it has written, or `None` if the executor does not have the target's folder.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct WriteTask {
    pub shard: Shard,
    pub selection: SentSelection,
    pub target: FileTarget,
    pub escape_formulas: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) enum SentSelection {
    /// A bit for each row.
    Kept(Vec<u8>),
    /// A batch of the columns to add.
    Marked(Vec<u8>),
}

impl SentSelection {
    pub fn of(selection: &Selection) -> Result<Self> {
        if let Selection::Kept(keep) = selection {
            return Ok(Self::Kept(keep.sliced().to_vec()));
        }
        let no_columns = batch_of(&Schema::empty().into(), Vec::new(), selection.len())?;
        pack_batch(&selection.apply(0, &no_columns)?).map(Self::Marked)
    }

    fn receive(&self, rows: usize) -> Result<Selection> {
        Ok(match self {
            Self::Kept(bits) => Selection::Kept(BooleanBuffer::new(bits.clone().into(), 0, rows)),
            Self::Marked(packed) => {
                let marks: RecordBatch = unpack_batch(packed)?;
                Selection::Marked(Marks::new(marks.schema(), rows, move |some| {
                    Ok(marks.slice(some.start, some.len()).columns().to_vec())
                }))
            }
        })
    }
}

impl WriteTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let Self { shard, target, .. } = self;
        let mut written: Option<WrittenShard> = None;
        if !matches!(target, FileTarget::Local(path) if !folder_of(path).is_dir()) {
            let selection = self.selection.receive(shard.rows.len())?;
            let escape = self.escape_formulas;
            written = Some(write_shard(shard, &selection, target, escape, &run.resources).await?);
        }
        Ok(chunks::one(pack(&written)?))
    }
}
