//! The deduplication operator. It reads the tables and finds their matches, for SQL and for the job alike.

mod output;
mod remote;
mod sources;
mod tables;

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Field;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType};
use sieve_checkpoint::Checkpoint;
use sieve_dedup::{
    Deduplication, IdColumn, Keys, PairTest, Predicate, Replayed, Row, Side, Similarity,
};
use sieve_engine::index::transient::Layout;
use sieve_engine::metric::Metric;
use sieve_engine::search::{SearchMetrics, StopRule};
use sieve_engine::self_join::SelfJoin;
use sieve_engine::similarity::{TableSearch, Tables};
use sieve_runtime::message;

pub(crate) use self::remote::PairFinder;
use self::remote::RemoteSearch;
pub(crate) use self::sources::SourceNames;
pub(super) use self::tables::watched;
pub(crate) use self::tables::{Compared, OpenTables, OwnRows};
use super::corpus::{Corpus, stage};
use super::opener::Opener;
use super::whole_input::Run;
use super::wording_search::recall_under;
use crate::measure::Measure;
use crate::spec::Spec;

/// The columns that a deduplication reads, by their names in its inputs.
#[derive(Clone, Debug)]
pub(crate) struct DedupColumns {
    /// What is compared, in the table and then in each reference table: one column of vectors, or any number of texts.
    pub compared: Vec<Vec<String>>,
    /// What `duplicate_of` reports. Without it, that is the row's position.
    pub id: Option<IdColumn>,
    pub within: Option<Field>,
    /// The columns that the second condition reads.
    pub confirmed_by: Vec<String>,
    pub order: Vec<(String, SortOptions)>,
    /// With these, the output ends in `duplicate_source`.
    pub sources: Option<SourceNames>,
}

impl DedupColumns {
    /// The table's column of vectors, under a metric of vectors.
    pub fn vector(&self) -> &String {
        &self.compared[0][0]
    }

    /// The names of all these columns but those that are compared.
    pub fn keys(&self) -> Vec<String> {
        let fields = self.id.iter().map(|id| &id.field).chain(&self.within);
        let mut names: Vec<String> = fields.map(|field| field.name().clone()).collect();
        names.extend(self.confirmed_by.iter().cloned());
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
    /// The second condition, as the spec's `confirm` is planned.
    pub predicate: Option<Predicate>,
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
    /// Reads and indexes the tables, which can then be searched at any threshold. At least those of the table's columns
    /// that are in the schema of `run` are held.
    pub async fn open(&self, run: &Run) -> Result<OpenTables> {
        let metrics = SearchMetrics::new(&run.metrics);
        let _timer = metrics.index_time.timer();
        let tables = match self.spec.metric {
            Measure::Vectors(metric) => {
                OpenTables::of_vectors(self.open_vectors(run, metric).await?)
            }
            Measure::Wording(measure) => {
                OpenTables::read_wording(run, measure, &self.columns).await?
            }
        };
        let unusable = MetricBuilder::new(&run.metrics).with_type(MetricType::Summary);
        (unusable.counter("unusable_rows", 0)).add(tables.own.rows - tables.own.usable);
        if let Compared::Wording(texts) = &tables.compared {
            self.warn_of_references(texts, &tables.keys);
        }
        Ok(tables)
    }

    /// A check against references that cannot match would pass for a clean result.
    fn warn_of_references(&self, texts: &sieve_shingles::Tables, keys: &Keys) {
        let mut usable = keys.reference_rows.clone();
        for position in texts.unusable_rows(Side::Reference) {
            if let (Some(table), _) = keys.locate(Row::Reference(position)) {
                usable[table] -= 1;
            }
        }
        for (at, &rows) in keys.reference_rows.iter().enumerate() {
            // A corpus has no rows on its first day.
            if usable[at] == 0 && (rows > 0 || !self.spec.metric.is_symmetric()) {
                let number = at + 1;
                let warning = message!(
                    "table number {number} of {AGAINST} has no text in its {rows} row(s), so it matches nothing"
                );
                warning.warn();
            }
        }
    }

    async fn open_vectors(&self, run: &Run, metric: Metric) -> Result<Tables> {
        let mut layout = own_layout(&self.spec);
        let mut opener = Opener {
            resources: &run.resources,
            context: &run.context,
            metric,
            corpus: &self.against,
            children: &run.children[1..],
            kept: &self.columns.keys(),
            window: self.spec.window,
        };
        // When executors do the searching they cluster the rows themselves, so it is not done here.
        if self.finder.is_some() {
            layout = Layout::Flat;
            // The rows whose best reference a second condition refuses are searched for again here.
            if self.predicate.is_none() {
                opener.window = StopRule::Exact;
            }
        }
        let column = self.columns.vector();
        let table = &run.children[0];
        let own = stage(&run.resources, &run.context, table, column, opener.kept).await?;
        opener.open_beside(own, column, layout).await
    }

    fn similarity(&self, run: &Run, tables: &OpenTables) -> Arc<dyn Similarity> {
        let Spec { window, nprobe, .. } = self.spec;
        let vectors = match &tables.compared {
            Compared::Vectors(vectors) => vectors.clone(),
            Compared::Wording(texts) => return texts.similarity(recall_under(window)),
        };
        let local = TableSearch::new(vectors, window, nprobe, SearchMetrics::new(&run.metrics));
        match &self.finder {
            Some(finder) => Arc::new(RemoteSearch::new(local, finder, run)),
            None => Arc::new(local),
        }
    }

    /// Finds the matches in `tables` that score `least_score` or more, unless `checkpoint` has them.
    pub async fn search(
        &self,
        run: &Run,
        tables: &OpenTables,
        least_score: f64,
        checkpoint: Option<Arc<Checkpoint>>,
    ) -> Result<Deduplication> {
        let Self { spec, columns, .. } = self;
        let keys = tables.keys.clone();
        let test =
            PairTest::new(least_score).within(&run.resources, &keys, columns.within.as_ref());
        let test = test.await?.confirmed_by(&keys, self.predicate.clone());
        let mut sides = Vec::from_iter((!self.against.is_empty()).then_some(Side::Reference));
        sides.extend(spec.self_match.then_some(Side::Own));
        let mut similarity = self.similarity(run, tables);
        if let Some(checkpoint) = checkpoint {
            similarity = Arc::new(Replayed {
                inner: similarity,
                checkpoint,
            });
        }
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
