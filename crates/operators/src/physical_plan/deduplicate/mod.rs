//! The deduplication operator. It reads the tables and finds their matches, for SQL and for the job alike.

mod matches;
mod output;
pub mod remote;
mod second_look;
mod signed;
mod sources;
mod tables;

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Field;
use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType};
use sieve_checkpoint::Checkpoint;
use sieve_dedup::{
    Deduplication, DividedSearch, IdColumn, PairTest, Predicate, Replayed, Row, Side, Similarity,
};
use sieve_engine::index::transient::Layout;
use sieve_engine::metric::Metric;
use sieve_engine::search::SearchMetrics;
use sieve_engine::self_join::SelfJoin;
use sieve_engine::similarity::{TableSearch, Tables};
use sieve_runtime::message;
use sieve_runtime::messages::Message;

pub use self::matches::Matches;
use self::remote::{Executors, RemoteTables, Search};
pub use self::signed::SignedCorpus;
pub use self::sources::SourceNames;
pub(super) use self::tables::watched;
pub use self::tables::{Compared, OpenTables, OwnRows};
use super::corpus::{Corpus, stage};
use super::opener::Opener;
use super::whole_input::Run;
use super::wording_search::recall_under;
use crate::measure::Measure;
use crate::spec::Spec;

/// The columns that a deduplication reads, by their names in its inputs.
#[derive(Clone, Debug)]
pub struct DedupColumns {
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
        let mut names = self.naming();
        names.extend(self.within.iter().map(|field| field.name().clone()));
        names.extend(self.confirmed_by.iter().cloned());
        names.extend(self.order.iter().map(|key| key.0.clone()));
        names
    }

    /// The names of the columns that a verdict names rows by.
    pub fn naming(&self) -> Vec<String> {
        let mut names = Vec::from_iter(self.id.iter().map(|id| id.field.name().clone()));
        if self.sources.is_some() {
            names.push(SourceNames::INPUT_NUMBER.to_owned());
        }
        names
    }
}

/// The operator's first child is the table, and the others are those of `against`.
#[derive(Clone, Debug)]
pub struct Deduplicate {
    pub spec: Spec,
    pub columns: DedupColumns,
    pub against: Corpus,
    /// That table, if the job appends to it and it stores signatures.
    pub signed: Option<SignedCorpus>,
    /// The second condition, as the spec's `confirm` is planned.
    pub predicate: Option<Predicate>,
    /// For a profile, the thresholds to count at, in ascending order. It is empty otherwise.
    pub thresholds: Vec<f64>,
    /// Without these, the tables are read and searched in this process.
    pub executors: Option<Arc<dyn Executors>>,
}

/// How to index a table that is deduplicated under `spec`. Only a search of the table itself with a window needs
/// partitions, since the self-join makes its own.
fn own_layout(spec: &Spec) -> Layout {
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
        let tables = match (&self.executors, self.spec.metric) {
            (Some(executors), _) => RemoteTables::open(executors, run, self).await?,
            (None, Measure::Vectors(metric)) => {
                OpenTables::of_vectors(self.open_vectors(run, metric).await?)
            }
            (None, Measure::Wording(measure)) => match &self.signed {
                Some(corpus) => self.open_signed(run, measure, corpus).await?,
                None => OpenTables::read_wording(run, measure, &self.columns).await?,
            },
        };
        let unusable = MetricBuilder::new(&run.metrics).with_type(MetricType::Summary);
        (unusable.counter("unusable_rows", 0)).add(tables.own.rows - tables.own.usable);
        self.warnings(&tables).iter().for_each(Message::warn);
        Ok(tables)
    }

    /// A check against references that cannot match would pass for a clean result.
    fn warnings(&self, tables: &OpenTables) -> Vec<Message> {
        let Compared::Wording(texts) = &tables.compared else {
            return Vec::new();
        };
        let keys = &tables.keys;
        let mut warnings = Vec::new();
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
                warnings.push(message!(
                    "table number {number} of {AGAINST} has no text in its {rows} row(s), so it matches nothing"
                ));
            }
        }
        warnings
    }

    async fn open_vectors(&self, run: &Run, metric: Metric) -> Result<Tables> {
        let opener = Opener {
            resources: &run.resources,
            context: &run.context,
            metric,
            corpus: &self.against,
            children: &run.children[1..],
            kept: &self.columns.keys(),
            window: self.spec.window,
        };
        let column = self.columns.vector();
        let table = &run.children[0];
        let own = stage(&run.resources, &run.context, table, column, opener.kept).await?;
        opener
            .open_beside(own, column, own_layout(&self.spec))
            .await
    }

    fn vector_search(&self, run: &Run, vectors: &Tables) -> TableSearch {
        let Spec { window, nprobe, .. } = self.spec;
        let metrics = SearchMetrics::new(&run.metrics);
        TableSearch::new(vectors.clone(), window, nprobe, metrics)
    }

    /// What compares the rows of `tables`, which this process must hold.
    fn similarity(&self, run: &Run, tables: &OpenTables) -> Result<Arc<dyn Similarity>> {
        match &tables.compared {
            Compared::Vectors(vectors) => Ok(Arc::new(self.vector_search(run, vectors))),
            Compared::Wording(texts) => Ok(texts.similarity(recall_under(self.spec.window))),
            Compared::Remote(_) => internal_err!("the rows to compare are on the executors"),
        }
    }

    /// The search of that similarity on one side, for tasks that each run a slice of it.
    async fn divide(
        &self,
        run: &Run,
        tables: &OpenTables,
        side: Side,
        least_score: f64,
    ) -> Result<Arc<dyn DividedSearch>> {
        let resources = &run.resources;
        let test = self.test(run, tables, least_score).await?;
        match &tables.compared {
            Compared::Vectors(vectors) => {
                let search = self.vector_search(run, vectors);
                search.divide(resources, side, &test).await
            }
            Compared::Wording(texts) => {
                (texts.divide(resources, recall_under(self.spec.window), side, &test)).await
            }
            Compared::Remote(_) => internal_err!("the rows to compare are on the executors"),
        }
    }

    async fn test(&self, run: &Run, tables: &OpenTables, least_score: f64) -> Result<PairTest> {
        let keys = &tables.keys;
        let within = self.columns.within.as_ref();
        let test = PairTest::new(least_score).within(&run.resources, keys, within);
        Ok(test.await?.confirmed_by(keys, self.predicate.clone()))
    }

    /// The sides on which matches are looked for.
    pub fn sides(&self) -> Vec<Side> {
        let mut sides = Vec::from_iter((!self.against.is_empty()).then_some(Side::Reference));
        sides.extend(self.spec.self_match.then_some(Side::Own));
        sides
    }

    /// Finds the matches in `tables` that score `least_score` or more, unless `checkpoint` has them. The matches of a
    /// cluster never come here, so it has none of those.
    pub async fn search(
        &self,
        run: &Run,
        tables: &OpenTables,
        least_score: f64,
        checkpoint: Option<Arc<Checkpoint>>,
    ) -> Result<Matches> {
        if let Compared::Remote(remote) = &tables.compared {
            return Ok(Matches::Remote {
                tables: Arc::clone(remote),
                keys: tables.keys.clone(),
                search: Search {
                    least_score,
                    looks_again: false,
                },
            });
        }
        let mut similarity = self.similarity(run, tables)?;
        if let Some(checkpoint) = checkpoint {
            similarity = Arc::new(Replayed {
                inner: similarity,
                checkpoint,
            });
        }
        let found = self.search_by(run, tables, similarity, least_score);
        Ok(Matches::Here(Box::new(found.await?)))
    }

    async fn search_by(
        &self,
        run: &Run,
        tables: &OpenTables,
        similarity: Arc<dyn Similarity>,
        least_score: f64,
    ) -> Result<Deduplication> {
        Deduplication::search(
            &run.resources,
            similarity,
            tables.keys.clone(),
            &self.columns.order,
            self.test(run, tables, least_score).await?,
            &self.sides(),
        )
        .await
    }
}
