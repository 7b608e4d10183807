//! One task of a deduplication. It opens the tables, unless its executor has, and answers a question about them.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use sieve_corpus::SignatureColumn;
use sieve_dedup::{IdColumn, Predicate, Side};
use sieve_engine::index::RowFilter;

use super::chunks::as_batches;
use super::tables::{SentRelation, Shards};
use crate::cluster::codec::EncodedFilter;
use crate::cluster::schema::EncodedSchema;
use crate::cluster::task_exec::TaskRun;
use crate::formats::origin::DatasetVersion;
use crate::physical_plan::remote::{Answerer, Question};
use crate::physical_plan::{
    Batches, DedupColumns, Deduplicate, OpenTables, Run, SignedCorpus, SourceNames,
};
use crate::resources::shared;
use crate::spec::Spec;

/// The operator and its tables, in a form that travels.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct SentOperator {
    /// Tells this deduplication from others, so that its tasks on one executor share the tables.
    id: u64,
    spec: Spec,
    table: SentRelation,
    against: Shards,
    /// The column of a corpus's signatures, and the corpus if it exists.
    signed: Option<(EncodedSchema, Option<DatasetVersion>)>,
    compared: Vec<Vec<String>>,
    id_field: Option<EncodedSchema>,
    within: Option<EncodedSchema>,
    confirmed_by: Vec<String>,
    /// Each key comes with whether it descends, and whether its nulls are first.
    order: Vec<(String, bool, bool)>,
    sources: Option<SourceNames>,
    /// The second condition, and how many of its columns are those of the row ahead.
    predicate: Option<(EncodedFilter, usize)>,
}

impl SentOperator {
    pub fn new(operator: &Deduplicate, table: SentRelation, against: Shards) -> Result<Self> {
        let columns = operator.columns.clone();
        let predicate = |predicate: &Predicate| -> Result<_> {
            let fields = [&predicate.ahead[..], &predicate.behind].concat();
            let filter = RowFilter {
                predicate: Arc::clone(&predicate.expr),
                schema: Arc::new(Schema::new(fields)),
            };
            Ok((EncodedFilter::of(&filter)?, predicate.ahead.len()))
        };
        let signed = |corpus: &SignedCorpus| -> Result<_> {
            let dataset = corpus.dataset.as_ref().map(DatasetVersion::of);
            Ok((
                EncodedSchema::of_field(&corpus.column.0)?,
                dataset.transpose()?,
            ))
        };
        let key = |(name, way): (String, SortOptions)| (name, way.descending, way.nulls_first);
        Ok(Self {
            id: rand::random(),
            spec: operator.spec.clone(),
            table,
            against,
            signed: operator.signed.as_ref().map(signed).transpose()?,
            compared: columns.compared,
            id_field: (columns.id.map(|id| EncodedSchema::of_field(&id.field))).transpose()?,
            within: (columns.within.as_ref().map(EncodedSchema::of_field)).transpose()?,
            confirmed_by: columns.confirmed_by,
            order: columns.order.into_iter().map(key).collect(),
            sources: columns.sources,
            predicate: operator.predicate.as_ref().map(predicate).transpose()?,
        })
    }

    fn columns(&self) -> Result<DedupColumns> {
        let decode = |field: &Option<EncodedSchema>| {
            field.as_ref().map(EncodedSchema::decode_field).transpose()
        };
        let key = |(name, descending, nulls_first): &(String, bool, bool)| {
            (name.clone(), SortOptions::new(*descending, *nulls_first))
        };
        Ok(DedupColumns {
            compared: self.compared.clone(),
            // An executor only hands ids out. It is the client that reports them.
            id: decode(&self.id_field)?.map(|field| IdColumn {
                reported_type: field.data_type().clone(),
                in_references: Vec::new(),
                field,
            }),
            within: decode(&self.within)?,
            confirmed_by: self.confirmed_by.clone(),
            order: self.order.iter().map(key).collect(),
            sources: self.sources.clone(),
        })
    }

    async fn signed_corpus(&self, task: &TaskRun) -> Result<Option<SignedCorpus>> {
        let Some((column, version)) = &self.signed else {
            return Ok(None);
        };
        let dataset = match version {
            Some(version) => Some(version.open(&task.context).await?),
            None => None,
        };
        let column = SignatureColumn(Arc::new(column.decode_field()?));
        Ok(Some(SignedCorpus { column, dataset }))
    }

    async fn open(&self, task: &TaskRun) -> Result<(Deduplicate, OpenTables)> {
        log::info!("opening the table to deduplicate");
        let context = &task.context;
        let predicate = |(filter, ahead): &(EncodedFilter, usize)| -> Result<_> {
            let filter = filter.decode(context)?;
            let (ahead, behind) = filter.schema.fields().split_at(*ahead);
            Ok(Predicate {
                ahead: ahead.to_vec(),
                behind: behind.to_vec(),
                expr: filter.predicate,
            })
        };
        let (against, mut children) = self.against.corpus(&task.resources, context, None).await?;
        children.insert(0, self.table.plan(context)?);
        let operator = Deduplicate {
            spec: self.spec.clone(),
            columns: self.columns()?,
            against,
            signed: self.signed_corpus(task).await?,
            predicate: self.predicate.as_ref().map(predicate).transpose()?,
            thresholds: Vec::new(),
            executors: None,
        };
        let tables = operator.open(&run_over(children, task)).await?;
        Ok((operator, tables))
    }
}

/// An execution that gives out none of the table's columns.
fn run_over(children: Vec<Arc<dyn ExecutionPlan>>, task: &TaskRun) -> Run {
    Run {
        children,
        schema: Arc::new(Schema::empty()),
        context: Arc::clone(&task.context),
        resources: task.resources.clone(),
        metrics: task.metrics.clone(),
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct DeduplicateTask {
    pub operator: SentOperator,
    pub question: Question,
    /// For a decision, the pairs that earlier jobs have found on each side.
    pub pairs: Vec<(Side, SentRelation)>,
}

impl DeduplicateTask {
    pub(super) fn name(&self) -> &'static str {
        match self.question {
            Question::Facts => "OpenTablesExec",
            Question::Pairs(..) => "DuplicatePairsExec",
            Question::Decision(..) => "KeepRuleExec",
            _ => "TakeRowsExec",
        }
    }

    pub(super) async fn run(&self, task: TaskRun) -> Result<Batches> {
        let id = self.operator.id;
        let open = self.operator.open(&task);
        let name = format!("tables {id}");
        let ((operator, tables), held) = shared(&task.resources, name, open).await?;
        let mut pairs = Vec::new();
        for (side, found) in &self.pairs {
            pairs.push((*side, found.chunks(&task.context)?));
        }
        let answerer = Answerer {
            id,
            operator,
            tables,
            run: run_over(Vec::new(), &task),
            slice: task.slice,
        };
        let answer = answerer.answer(&self.question, pairs).await?;
        Ok(as_batches(answer.inspect(move |_| _ = &held).boxed()))
    }
}
