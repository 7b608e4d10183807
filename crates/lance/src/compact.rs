//! Merges a table's small files, and has Lance add rows to the indexes that we do not build ourselves.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use futures::FutureExt;
use lance::dataset::index::DatasetIndexRemapperOptions;
use lance::dataset::optimize::{
    CompactionOptions, IndexRemapMode, TaskData, commit_compaction, plan_compaction,
};
use lance::index::{DatasetIndexExt, DatasetIndexInternalExt};
use lance_index::optimize::OptimizeOptions;

use crate::build::check_temp_folder;
use crate::commit::{Change, syncing_every_file};
use crate::errors::pending;
use crate::write::data_files;
use crate::{Dataset, Pending, with_wide_keys};

impl Dataset {
    /// Says why a compaction could damage this table, if it could.
    pub fn obstacle_to_compaction(&self) -> Option<&'static str> {
        let manifest = self.inner.manifest();
        let is_narrow = |field: &FieldRef| with_wide_keys(field.data_type()) != *field.data_type();
        if self.is_legacy() {
            Some("it is in Lance's legacy format")
        } else if self.schema().fields().iter().any(is_narrow) {
            Some("it has dictionary keys of under 32 bits")
        } else if !manifest.base_paths.is_empty() && manifest.index_section.is_some() {
            // Lance 14 would record the remapped index as being in the dataset that was cloned.
            Some("it is a branch or a shallow clone, and has an index")
        } else {
            None
        }
    }

    /// Merges neighbouring small files that are in the same index segments, and leaves out their deleted rows. About
    /// `buffer_bytes` are read ahead.
    pub fn compact(&self, buffer_bytes: usize) -> Pending<'_, ()> {
        pending(async move {
            let fields = self.schema().fields().iter();
            let columns: Vec<String> = fields.map(|field| field.name().clone()).collect();
            let batch_rows = self.rows_within(&columns, buffer_bytes / 4).await?;
            let mut options = CompactionOptions::from_dataset_config(self.inner.config())?;
            options.batch_size.get_or_insert(batch_rows);
            // The other mode holds a map with an entry for each row.
            options.index_remap_mode = IndexRemapMode::Compact;
            let mut plan = plan_compaction(&self.inner, &options).await?;
            plan.tasks = self.keeping_order(plan.tasks);
            let remaps_indexes =
                !plan.tasks.is_empty() && !options.defer_index_remap && !self.has_stable_row_ids();
            if remaps_indexes && !self.vector_indexes().await?.is_empty() {
                check_temp_folder()?;
            }
            let mut rewrites = Vec::new();
            for task in Vec::from_iter(plan.compaction_tasks()) {
                rewrites.push(task.execute(&self.inner).await?);
            }
            if rewrites.is_empty() {
                return Ok(());
            }
            let base = self.inner.branch_location().path;
            let mut new_files = Vec::new();
            for rewrite in &rewrites {
                new_files.extend(data_files(&base, &rewrite.new_fragments));
            }
            let change = Change {
                new_files: &new_files,
                verb: "compacted",
                needs_rows: false,
            };
            let commit = |read: lance::Dataset| {
                async move {
                    let mut read = syncing_every_file(&read).await?;
                    let remapper = Arc::new(DatasetIndexRemapperOptions::default());
                    commit_compaction(&mut read, rewrites, remapper, &plan.options).await?;
                    Ok(read)
                }
                .boxed()
            };
            self.commit(change, commit).await.map(drop)
        })
    }

    /// Lance puts rewritten rows at the end of the table, but a row's position settles ties and which duplicate is kept.
    /// So this adds a task for every other file that comes after the first of `tasks`.
    fn keeping_order(&self, mut tasks: Vec<TaskData>) -> Vec<TaskData> {
        let fragments = tasks.iter().flat_map(|task| &task.fragments);
        let planned: BTreeSet<u64> = fragments.map(|fragment| fragment.id).collect();
        for fragment in self.inner.manifest().fragments.iter() {
            let is_later = planned.first().is_some_and(|&first| fragment.id > first);
            if is_later && !planned.contains(&fragment.id) {
                let fragments = vec![fragment.clone()];
                tasks.push(TaskData { fragments });
            }
        }
        tasks.sort_by_key(|task| task.fragments.first().map(|fragment| fragment.id));
        tasks
    }

    /// Has Lance put the rows that the index `name` lacks into a segment, with those of all its segments but the first.
    pub fn extend_stock_index<'a>(&'a self, name: &'a str) -> Pending<'a, ()> {
        pending(async move {
            if self.inner.unindexed_fragments(name).await?.is_empty() {
                return Ok(());
            }
            check_temp_folder()?;
            let segments = self.inner.load_indices_by_name(name).await?.len();
            let options = OptimizeOptions::merge(segments.saturating_sub(1))
                .index_names(vec![name.to_owned()]);
            let change = Change {
                new_files: &[],
                verb: "indexed",
                needs_rows: false,
            };
            let commit = |read: lance::Dataset| {
                async move {
                    let mut read = syncing_every_file(&read).await?;
                    read.optimize_indices(&options).await?;
                    Ok(read)
                }
                .boxed()
            };
            self.commit(change, commit).await.map(drop)
        })
    }
}
