//! The files that a plan reads, so that a cluster's client can check them after a job.
//!
//! DataFusion's encoding of a scan drops our check of each read. But a file that is unchanged
//! after a job was also unchanged while the executors read it.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::file::DataFile;
use super::parts::FileParts;
use super::streamed::ScanExec;

const CHECKS_AT_A_TIME: usize = 32;

/// The files that some plans scan, as they were when they were listed.
#[derive(Clone, Debug, Default)]
pub struct ScannedFiles(BTreeMap<(String, String), DataFile>);

impl ScannedFiles {
    /// Collects the files of every scan in `plans`.
    pub fn of<'a>(plans: impl IntoIterator<Item = &'a Arc<dyn ExecutionPlan>>) -> Self {
        let mut files = Self::default();
        for plan in plans {
            files.add_plan(plan.as_ref());
        }
        files
    }

    fn add_plan(&mut self, plan: &dyn ExecutionPlan) {
        if let Some(scan) = plan.downcast_ref::<ScanExec>()
            && let Some(files) = (&*scan.parts as &dyn Any).downcast_ref::<FileParts>()
        {
            for stretch in files.parts.iter().flat_map(|part| part.stretches()) {
                for file in stretch.files() {
                    self.add(file.clone());
                }
            }
        }
        if let Some(scan) = plan.downcast_ref::<DataSourceExec>()
            && let Some(config) = scan.data_source().downcast_ref::<FileScanConfig>()
        {
            let store = config.object_store_url.as_str();
            for file in config.file_groups.iter().flat_map(FileGroup::iter) {
                // DataFusion has listed the files of an external table that has options.
                let ours = file.extension::<DataFile>().cloned();
                self.add(ours.unwrap_or_else(|| DataFile::of_object(store, &file.object_meta)));
            }
        }
        for child in plan.children() {
            self.add_plan(child.as_ref());
        }
    }

    fn add(&mut self, file: DataFile) {
        self.0
            .insert((file.store.clone(), file.location.clone()), file);
    }

    /// Fails if any of the files has changed since it was listed.
    pub async fn check_unchanged(&self, runtime: &RuntimeEnv) -> Result<()> {
        let mut checks = Vec::new();
        for file in self.0.values() {
            let store = runtime.object_store(ObjectStoreUrl::parse(&file.store)?)?;
            checks.push(async move { file.check_unchanged(store.as_ref()).await }.boxed());
        }
        let checks = stream::iter(checks).buffered(CHECKS_AT_A_TIME);
        checks.try_collect().await
    }
}
