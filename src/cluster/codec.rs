//! Plans, and the parts of ours, as bytes.
//!
//! Clients send physical plans, in which every operator of ours is a [`TaskExec`].

use std::sync::{Arc, LazyLock};

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_err};
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{ScalarUDF, Volatility};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::processes::runtime_builder;
use super::tasks::TaskExec;
use crate::session::scalar_functions;
use sieve_engine::index::RowFilter;

/// Starts each payload of ours. No protobuf message starts with a zero.
const TAG: &[u8] = b"\0sieve ";
/// Follows the tag, since the layout of a task may change with any release.
const VERSION: &[u8] = concat!(env!("CARGO_PKG_VERSION"), "\0").as_bytes();

#[derive(Debug, Default)]
pub(super) struct Codec(BallistaPhysicalExtensionCodec);

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(ours) = bytes.strip_prefix(TAG) else {
            return self.0.try_decode(bytes, inputs, context);
        };
        let Some(payload) = ours.strip_prefix(VERSION) else {
            return plan_err!(
                "the client, the scheduler and the executors must all be version {}",
                env!("CARGO_PKG_VERSION")
            );
        };
        let stage = postcard::from_bytes(payload).map_err(damaged)?;
        TaskExec::plan(Arc::new(stage), inputs.first().cloned())
    }

    fn try_encode(&self, node: Arc<dyn ExecutionPlan>, bytes: &mut Vec<u8>) -> Result<()> {
        let Some(task) = node.downcast_ref::<TaskExec>() else {
            return self.0.try_encode(node, bytes);
        };
        bytes.extend(postcard::to_extend(&*task.stage, [TAG, VERSION].concat()).map_err(damaged)?);
        Ok(())
    }

    /// Tasks are run again after a failure, and several compute the same table. They must agree.
    fn try_encode_udf(&self, function: &ScalarUDF, _: &mut Vec<u8>) -> Result<()> {
        match function.signature().volatility {
            Volatility::Volatile => plan_err!("{}() changes from call to call", function.name()),
            Volatility::Immutable | Volatility::Stable => Ok(()),
        }
    }
}

fn damaged(error: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("a plan is damaged, or from another version of sieve: {error}")
}

/// A session with the functions that every executor has.
pub(super) fn stock_state() -> SessionStateBuilder {
    let mut builder = SessionStateBuilder::new().with_default_features();
    builder
        .scalar_functions()
        .get_or_insert_default()
        .extend(scalar_functions().map(Arc::new));
    builder
}

/// For decoding on the client, which shows at once what an executor could not.
fn trial_context() -> Result<Arc<TaskContext>> {
    static STATE: LazyLock<Result<SessionState>> = LazyLock::new(|| {
        Ok(stock_state()
            .with_runtime_env(runtime_builder().build_arc()?)
            .build())
    });
    STATE.as_ref().map(SessionState::task_ctx).map_err(damaged)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EncodedPlan(pub Vec<u8>);

impl EncodedPlan {
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        let encoded = Self(
            physical_plan_to_bytes_with_extension_codec(Arc::clone(plan), &Codec::default())?
                .into(),
        );
        encoded.decode(&*trial_context()?).map(|_| encoded)
    }

    pub fn decode(&self, context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        physical_plan_from_bytes_with_extension_codec(&self.0, context, &Codec::default())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EncodedSchema(Vec<u8>);

impl EncodedSchema {
    pub fn of(schema: &Schema) -> Result<Self> {
        Ok(Self(protobuf::Schema::try_from(schema)?.encode_to_vec()))
    }

    pub fn of_field(field: &Field) -> Result<Self> {
        Self::of(&Schema::new(vec![field.clone()]))
    }

    pub fn decode(&self) -> Result<SchemaRef> {
        let message = protobuf::Schema::decode(&self.0[..]).map_err(damaged)?;
        Ok(Arc::new(Schema::try_from(&message)?))
    }

    pub fn decode_field(&self) -> Result<Field> {
        let first = self
            .decode()?
            .fields()
            .first()
            .map(|field| Field::clone(field));
        first.ok_or_else(|| damaged("a column is missing"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EncodedFilter {
    predicate: Vec<u8>,
    schema: EncodedSchema,
}

impl EncodedFilter {
    pub fn of(filter: &RowFilter) -> Result<Self> {
        let predicate =
            serialize_physical_expr(&filter.predicate, &Codec::default())?.encode_to_vec();
        let encoded = Self {
            predicate,
            schema: EncodedSchema::of(&filter.schema)?,
        };
        encoded.decode(&*trial_context()?).map(|_| encoded)
    }

    pub fn decode(&self, context: &TaskContext) -> Result<RowFilter> {
        let (message, schema) = (
            protobuf::PhysicalExprNode::decode(&self.predicate[..]).map_err(damaged)?,
            self.schema.decode()?,
        );
        Ok(RowFilter {
            predicate: parse_physical_expr(&message, context, &schema, &Codec::default())?,
            schema,
        })
    }
}
