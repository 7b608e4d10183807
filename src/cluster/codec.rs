//! Plans and filters as bytes.
//!
//! Clients send physical plans, in which every operator of ours is a [`TaskExec`] or an
//! [`OpaqueExec`].

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock};

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::{FunctionRegistry, SessionState, TaskContext};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, Volatility, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};
use sieve_engine::index::RowFilter;

use super::environment::{runtime_builder, stock_state};
use super::opaque::OpaqueExec;
use super::round_trip;
use super::schema::EncodedSchema;
use super::task_exec::{NoTask, TaskExec, Work};
use crate::packed::damaged;

/// Starts each payload of ours. No protobuf message starts with a zero.
const TAG: &[u8] = b"\0sieve ";
/// Follows the tag, since the layout of a task may change with any release.
const VERSION: &[u8] = concat!(env!("CARGO_PKG_VERSION"), "\0").as_bytes();
/// One of these follows the version.
const TASK: u8 = b't';
const OPAQUE: u8 = b'o';

/// For plans whose tasks are of type `W`.
#[derive(Debug)]
pub(super) struct Codec<W>(BallistaPhysicalExtensionCodec, PhantomData<W>);

impl<W> Default for Codec<W> {
    fn default() -> Self {
        Self(BallistaPhysicalExtensionCodec::default(), PhantomData)
    }
}

impl<W: Work> PhysicalExtensionCodec for Codec<W> {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(ours) = bytes.strip_prefix(TAG) else {
            return self.0.try_decode(bytes, inputs, context);
        };
        match ours.strip_prefix(VERSION) {
            Some([TASK, payload @ ..]) => {
                let tasks = postcard::from_bytes(payload).map_err(damaged)?;
                TaskExec::<W>::plan(Arc::new(tasks), inputs.first().cloned())
            }
            Some([OPAQUE, payload @ ..]) => {
                let alone = physical_plan_from_bytes_with_extension_codec(payload, context, self)?;
                let operator = alone.with_new_children(inputs.to_vec())?;
                Ok(Arc::new(OpaqueExec(operator)))
            }
            _ => plan_err!(
                "the client, the scheduler and the executors must all be version {}",
                env!("CARGO_PKG_VERSION")
            ),
        }
    }

    fn try_encode(&self, node: Arc<dyn ExecutionPlan>, bytes: &mut Vec<u8>) -> Result<()> {
        if let Some(task) = node.downcast_ref::<TaskExec<W>>() {
            let header = [TAG, VERSION, &[TASK]].concat();
            bytes.extend(postcard::to_extend(&*task.set, header).map_err(damaged)?);
        } else if let Some(OpaqueExec(operator)) = node.downcast_ref() {
            // The caller encodes the children, so the operator goes with stand-ins for them.
            let stand_ins = (operator.children().into_iter())
                .map(|child| Arc::new(EmptyExec::new(child.schema())) as _);
            let alone = Arc::clone(operator).with_new_children(stand_ins.collect())?;
            bytes.extend([TAG, VERSION, &[OPAQUE]].concat());
            bytes.extend(physical_plan_to_bytes_with_extension_codec(alone, self)?);
        } else {
            self.0.try_encode(node, bytes)?;
        }
        Ok(())
    }

    /// Tasks are run again after a failure, and several compute the same table. They must agree.
    fn try_encode_udf(&self, function: &ScalarUDF, _: &mut Vec<u8>) -> Result<()> {
        if function.signature().volatility == Volatility::Volatile {
            return plan_err!("{}() changes from call to call", function.name());
        }
        let theirs = executor_state()?.udf(function.name()).ok();
        let theirs = theirs.map(|theirs| type_of(&**theirs.inner()));
        check_function(function.name(), type_of(&**function.inner()), theirs)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, _: &mut Vec<u8>) -> Result<()> {
        let theirs = executor_state()?.udaf(function.name()).ok();
        let theirs = theirs.map(|theirs| type_of(&**theirs.inner()));
        check_function(function.name(), type_of(&**function.inner()), theirs)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, _: &mut Vec<u8>) -> Result<()> {
        let theirs = executor_state()?.udwf(function.name()).ok();
        let theirs = theirs.map(|theirs| type_of(&**theirs.inner()));
        check_function(function.name(), type_of(&**function.inner()), theirs)
    }
}

fn type_of(implementation: &dyn Any) -> TypeId {
    implementation.type_id()
}

/// A function travels as its name, which an application may have given to one of its own.
fn check_function(name: &str, ours: TypeId, theirs: Option<TypeId>) -> Result<()> {
    if theirs == Some(ours) {
        Ok(())
    } else {
        plan_err!("executors do not have this session's {name}()")
    }
}

/// A session like an executor's. Decoding in it shows at once what an executor could not decode.
fn executor_state() -> Result<&'static SessionState> {
    static STATE: LazyLock<Result<SessionState>> = LazyLock::new(|| {
        Ok(stock_state()
            .with_runtime_env(runtime_builder().build_arc()?)
            .build())
    });
    STATE.as_ref().map_err(damaged)
}

/// A subquery's value cannot be decoded apart from the operator that computes it. DataFusion calls that a bug of its
/// own, and has no type for the error, so it is known by its words.
fn explain_subquery(error: DataFusionError) -> DataFusionError {
    if !error.to_string().contains("ScalarSubqueryExpr") {
        return error;
    }
    plan_datafusion_err!(
        "it uses the value of a subquery, which executors cannot be given; move the subquery to FROM"
    )
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EncodedPlan(pub Vec<u8>);

impl EncodedPlan {
    /// Fails unless the bytes decode to a plan that means the same.
    pub fn of<W: Work>(plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        let codec = Codec::<W>::default();
        let bytes = physical_plan_to_bytes_with_extension_codec(Arc::clone(plan), &codec)?;
        let encoded = Self(bytes.into());
        let decoded = encoded.decode::<W>(&executor_state()?.task_ctx());
        let decoded = decoded.map_err(explain_subquery)?;
        round_trip::check(&**plan, &*decoded).map(|()| encoded)
    }

    pub fn decode<W: Work>(&self, context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        physical_plan_from_bytes_with_extension_codec(&self.0, context, &Codec::<W>::default())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EncodedFilter {
    predicate: Vec<u8>,
    schema: EncodedSchema,
}

impl EncodedFilter {
    /// Fails unless the bytes decode to the same predicate.
    pub fn of(filter: &RowFilter) -> Result<Self> {
        let predicate = serialize_physical_expr(&filter.predicate, &Codec::<NoTask>::default())?;
        let encoded = Self {
            predicate: predicate.encode_to_vec(),
            schema: EncodedSchema::of(&filter.schema)?,
        };
        let decoded = encoded.decode(&executor_state()?.task_ctx());
        let decoded = decoded.map_err(explain_subquery)?;
        if decoded.predicate.to_string() == filter.predicate.to_string() {
            Ok(encoded)
        } else {
            plan_err!("`{}` cannot be sent to executors", filter.predicate)
        }
    }

    pub fn decode(&self, context: &TaskContext) -> Result<RowFilter> {
        let message = protobuf::PhysicalExprNode::decode(&self.predicate[..]).map_err(damaged)?;
        let schema = self.schema.decode()?;
        Ok(RowFilter {
            predicate: parse_physical_expr(
                &message,
                context,
                &schema,
                &Codec::<NoTask>::default(),
            )?,
            schema,
        })
    }
}
