//! The deduplication operator. It reads the tables and finds their matches, for SQL and for the job alike.

mod output;
mod remote;
mod sources;

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Field;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType};
use sieve_dedup::{Deduplication, IdColumn, PairTest, Side, Similarity};
use sieve_engine::index::transient::Layout;
use sieve_engine::search::{SearchMetrics, StopRule};
use sieve_engine::self_join::SelfJoin;
use sieve_engine::similarity::{TableSearch, Tables};

pub(crate) use self::remote::PairFinder;
use self::remote::RemoteSearch;
pub(crate) use self::sources::SourceNames;
use super::corpus::{Corpus, stage};
use super::opener::Opener;
use super::whole_input::Run;
use crate::spec::Spec;

/// The columns that a deduplication reads, by their names in its inputs.
#[derive(Clone, Debug)]
pub(crate) struct DedupColumns {
    pub vector: String,
    /// What `duplicate_of` reports. Without it, that is the row's position.
    pub id: Option<IdColumn>,
    pub within: Option<Field>,
    pub order: Vec<(String, SortOptions)>,
    /// With these, the output ends in `duplicate_source`.
    pub sources: Option<SourceNames>,
}

impl DedupColumns {
    /// The names of all these columns but the vectors.
    pub fn keys(&self) -> Vec<String> {
        let fields = self.id.iter().map(|id| &id.field).chain(&self.within);
        let mut names: Vec<String> = fields.map(|field| field.name().clone()).collect();
        names.extend(self.order.iter().map(|key| key.0.clone()));
        if self.sources.is_some() {
            names.push(SourceNames::INPUT_NUMBER.to_owned());
        }
        names
    }
}

/// The operator's first child is the table, and the others are those of `against`.
#[derive(Clone, Debug)]
pub(crate) struct Deduplicate {
    pub spec: Spec,
    pub columns: DedupColumns,
    pub against: Corpus,
    /// For a profile, the thresholds to count at, in ascending order. It is empty otherwise.
    pub thresholds: Vec<f64>,
    /// Without one, the searches run in this process.
    pub finder: Option<Arc<dyn PairFinder>>,
}

/// Decides whether a deduplication goes to a cluster.
pub(crate) trait Distributor: Send + Sync {
    /// The finder for `operator` over `children`, or `None` if its searches stay in this process.
    fn finder(
        &self,
        operator: &Deduplicate,
        children: &[Arc<dyn ExecutionPlan>],
        options: &ConfigOptions,
    ) -> Result<Option<Arc<dyn PairFinder>>>;
}

/// The extension that a session with a cluster has.
pub(crate) struct Cluster(pub Arc<dyn Distributor>);

/// How to index a table that is deduplicated under `spec`. Only a search of the table itself with a window needs
/// partitions, since the self-join makes its own.
pub(crate) fn own_layout(spec: &Spec) -> Layout {
    if spec.self_match && !SelfJoin::serves(spec.window) {
        Layout::Clustered
    } else {
        Layout::Flat
    }
}

impl Deduplicate {
    /// Reads and indexes the tables, which can then be searched at any threshold.
    pub async fn open(&self, run: &Run) -> Result<Tables> {
        let metrics = SearchMetrics::new(&run.metrics);
        let _timer = metrics.index_time.timer();
        let mut layout = own_layout(&self.spec);
        let mut opener = Opener {
            resources: &run.resources,
            context: &run.context,
            metric: self.spec.metric,
            corpus: &self.against,
            children: &run.children[1..],
            kept: &self.columns.keys(),
            window: self.spec.window,
        };
        // When executors do the searching they cluster the rows themselves, so it is not done here.
        if self.finder.is_some() {
            layout = Layout::Flat;
            opener.window = StopRule::Exact;
        }
        let column = &self.columns.vector;
        let table = &run.children[0];
        let own = stage(&run.resources, &run.context, table, column, opener.kept).await?;
        let tables = opener.open_beside(own, column, layout).await?;
        let unusable = MetricBuilder::new(&run.metrics).with_type(MetricType::Summary);
        let own = &tables.own.staged;
        unusable
            .counter("unusable_rows", 0)
            .add(own.rows - own.usable);
        Ok(tables)
    }

    /// Finds the matches in `tables` that score `least_score` or more.
    pub async fn search(
        &self,
        run: &Run,
        tables: &Tables,
        least_score: f64,
    ) -> Result<Deduplication> {
        let Self { spec, columns, .. } = self;
        let metrics = SearchMetrics::new(&run.metrics);
        let local = TableSearch::new(tables.clone(), spec.window, spec.nprobe, metrics);
        let similarity: Arc<dyn Similarity> = match &self.finder {
            Some(finder) => Arc::new(RemoteSearch::new(local, finder, run)),
            None => Arc::new(local),
        };
        let keys = tables.keys();
        let test =
            PairTest::new(least_score).within(&run.resources, &keys, columns.within.as_ref());
        let test = test.await?;
        let mut sides = Vec::from_iter((!self.against.is_empty()).then_some(Side::Reference));
        sides.extend(spec.self_match.then_some(Side::Own));
        Deduplication::search(
            &run.resources,
            similarity,
            keys,
            &columns.order,
            test,
            &sides,
        )
        .await
    }
}
