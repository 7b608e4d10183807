//! A node that passes its input on, and keeps the optimizer of the plan around it out.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use super::constants::Constants;
use super::node::{Call, Operation, Planning};
use crate::physical_plan::plan_sealed;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fence {
    /// No filter of the plan around it reaches the input.
    Opaque,
    /// The input also keeps its order, which a union above it would discard.
    InTableOrder,
}

impl Fence {
    pub fn is_at(plan: &LogicalPlan) -> bool {
        Call::of(plan).is_some_and(|call| (&*call.operation as &dyn Any).is::<Self>())
    }

    pub fn around(self, input: LogicalPlan) -> Result<LogicalPlan> {
        Call::plan(self, vec![input], Vec::new())
    }
}

#[async_trait]
impl Operation for Fence {
    fn name(&self) -> &'static str {
        "Fence"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        Ok(DFSchema::clone(inputs[0].schema()))
    }

    fn needed_columns(&self, _: usize, outputs: &[&str]) -> Vec<String> {
        outputs.iter().map(|&name| name.to_owned()).collect()
    }

    fn check(&self, _: &Constants) -> Result<()> {
        Ok(())
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        match self {
            Self::Opaque => plan_sealed(call.planner, call.state, &call.inputs[0]).await,
            Self::InTableOrder => call.ordered(&call.inputs[0]).await,
        }
    }
}
