//! The one logical node behind every table function, and the planner that makes it an operator.

use std::any::Any;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DFSchema, DFSchemaRef, Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use sieve_runtime::messages::in_sql;

use super::constants::Constants;
use crate::physical_plan::SessionPlanner;

/// What a function does, once its relation and column arguments are resolved. Optimizer rules add
/// and remove the inputs' columns, so an operation knows them by name only.
#[async_trait]
pub(crate) trait Operation: Any + fmt::Debug + Send + Sync {
    fn name(&self) -> &'static str;

    /// The output columns that `inputs` still provide.
    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema>;

    /// The columns of input number `input` that it takes to produce `outputs`.
    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String>;

    /// Fails on a bad argument.
    fn check(&self, constants: &Constants) -> Result<()>;

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>>;
}

/// What an operation is given to make its operator.
pub(crate) struct Planning<'a> {
    pub constants: Constants,
    pub schema: SchemaRef,
    pub inputs: &'a [LogicalPlan],
    pub physical_inputs: &'a [Arc<dyn ExecutionPlan>],
    pub planner: &'a dyn PhysicalPlanner,
    pub state: &'a SessionState,
}

impl<'a> Planning<'a> {
    /// For an operator that is no part of a statement, and so has neither arguments nor an output.
    pub fn alone(inputs: &'a [LogicalPlan], state: &'a SessionState) -> Self {
        Self {
            constants: Constants::default(),
            schema: Arc::new(Schema::empty()),
            inputs,
            physical_inputs: &[],
            planner: &SessionPlanner,
            state,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub operation: Arc<dyn Operation>,
    pub inputs: Vec<LogicalPlan>,
    /// Kept as expressions, so that placeholders can be bound.
    pub constants: Vec<(&'static str, Expr)>,
    schema: DFSchemaRef,
}

impl Call {
    pub fn plan(
        operation: impl Operation,
        inputs: Vec<LogicalPlan>,
        constants: Vec<(&'static str, Expr)>,
    ) -> Result<LogicalPlan> {
        if let Some(constants) = Constants::evaluate(&constants)? {
            operation.check(&constants)?;
        }
        Ok(Self::new(Arc::new(operation), inputs, constants)?.into())
    }

    pub fn new(
        operation: Arc<dyn Operation>,
        inputs: Vec<LogicalPlan>,
        constants: Vec<(&'static str, Expr)>,
    ) -> Result<Self> {
        Ok(Self {
            schema: Arc::new(operation.schema(&inputs)?),
            operation,
            inputs,
            constants,
        })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
            _ => None,
        }
    }
}

impl From<Call> for LogicalPlan {
    fn from(call: Call) -> Self {
        Self::Extension(Extension {
            node: Arc::new(call),
        })
    }
}

impl UserDefinedLogicalNodeCore for Call {
    fn name(&self) -> &str {
        self.operation.name()
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.constants
            .iter()
            .map(|(_, expr)| expr.clone())
            .collect()
    }

    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        self.schema
            .fields()
            .iter()
            .map(|f| f.name().clone())
            .collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.operation.name())?;
        for (at, (name, expr)) in self.constants.iter().enumerate() {
            write!(
                f,
                "{} {name}={}",
                if at == 0 { ':' } else { ',' },
                expr.clone().unalias()
            )?;
        }
        Ok(())
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let constants = self.constants.iter().map(|(name, _)| *name).zip(exprs);
        let operation = Arc::clone(&self.operation);
        let constants = constants.collect();
        // Every optimizer rule comes this way, and few change a column.
        if inputs
            .iter()
            .map(LogicalPlan::schema)
            .eq(self.inputs.iter().map(LogicalPlan::schema))
        {
            let schema = Arc::clone(&self.schema);
            return Ok(Self {
                operation,
                inputs,
                constants,
                schema,
            });
        }
        Self::new(operation, inputs, constants)
    }

    fn necessary_children_exprs(&self, outputs: &[usize]) -> Option<Vec<Vec<usize>>> {
        let outputs: Vec<&str> = outputs
            .iter()
            .map(|&at| self.schema.field(at).name().as_str())
            .collect();
        let needed = |(input, plan): (usize, &LogicalPlan)| {
            let names = self.operation.needed_columns(input, &outputs);
            let names: HashSet<String> = names.into_iter().collect();
            let fields = plan.schema().fields();
            (0..fields.len())
                .filter(|&at| names.contains(fields[at].name()))
                .collect()
        };
        Some(self.inputs.iter().enumerate().map(needed).collect())
    }
}

impl PartialEq for Call {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.operation, &other.operation)
            && self.inputs == other.inputs
            && self.constants == other.constants
    }
}

impl Eq for Call {}

impl PartialOrd for Call {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Call {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.operation.name(), &self.inputs, &self.constants).hash(state);
    }
}

#[derive(Debug)]
pub(crate) struct CallPlanner;

#[async_trait]
impl ExtensionPlanner for CallPlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        physical_inputs: &[Arc<dyn ExecutionPlan>],
        state: &SessionState,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(call) = node.as_any().downcast_ref::<Call>() else {
            return Ok(None);
        };
        let unbound = || plan_datafusion_err!("a placeholder has no value; bind it first");
        let planning = Planning {
            constants: Constants::evaluate(&call.constants)?.ok_or_else(unbound)?,
            schema: Arc::clone(call.schema.inner()),
            inputs: &call.inputs,
            physical_inputs,
            planner,
            state,
        };
        call.operation
            .plan(planning)
            .await
            .map(Some)
            .map_err(in_sql)
    }
}
