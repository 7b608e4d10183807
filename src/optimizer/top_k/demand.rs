//! Reads a node as wanting only the first k rows of each group of some relation.

use datafusion::common::Result;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, LogicalPlan, Operator, SortExpr, Window,
};

use crate::optimizer::threshold::number;
use crate::udtf::layers::{inline, under_layer, under_layers};
use crate::udtf::replace;

/// The expressions are over the columns of `rows`.
pub(super) struct Demand<'a> {
    pub rows: &'a LogicalPlan,
    pub groups: Vec<Expr>,
    /// A row is wanted if it is among the first `k` in any of these.
    pub orders: Vec<Vec<SortExpr>>,
    pub k: usize,
    /// Whether those that tie with the last are wanted too.
    pub keeps_ties: bool,
    /// A group is wanted only if its first row passes these.
    pub bounds: Vec<Expr>,
}

impl<'a> Demand<'a> {
    pub fn of(plan: &'a LogicalPlan) -> Result<Option<Self>> {
        let demand = match plan {
            LogicalPlan::Sort(sort) => sort.fetch.map(|k| Self::new(&sort.input, &sort.expr, k)),
            LogicalPlan::Aggregate(aggregate) => Self::of_aggregate(aggregate, &[]),
            LogicalPlan::Filter(filter) if is_over_groups(&filter.input) => {
                let mut conditions = split_conjunction_owned(filter.predicate.clone());
                match under_layers(&filter.input, &mut conditions)? {
                    LogicalPlan::Window(window) => Self::of_window(window, &conditions),
                    LogicalPlan::Aggregate(aggregate) => Self::of_aggregate(aggregate, &conditions),
                    _ => None,
                }
            }
            _ => None,
        };
        let demand = demand.filter(|demand| (1..=u32::MAX as usize).contains(&demand.k));
        demand.map(Self::under_layers).transpose()
    }

    fn new(rows: &'a LogicalPlan, order: &[SortExpr], k: usize) -> Self {
        Self {
            rows,
            groups: Vec::new(),
            orders: vec![order.to_vec()],
            k,
            keeps_ties: false,
            bounds: Vec::new(),
        }
    }

    /// Any other function beside `row_number` or `rank` would see that rows are missing.
    fn of_window(window: &'a Window, conditions: &[Expr]) -> Option<Self> {
        let [only] = &window.window_expr[..] else {
            return None;
        };
        let Expr::WindowFunction(call) = only.clone().unalias_nested().data else {
            return None;
        };
        let place = Expr::Column(window.schema.columns().pop()?);
        let limits = conditions.iter().filter_map(|c| greatest(&place, c));
        Some(Self {
            groups: call.params.partition_by,
            keeps_ties: match call.fun.name() {
                "row_number" => false,
                "rank" => true,
                _ => return None,
            },
            ..Self::new(&window.input, &call.params.order_by, limits.min()?)
        })
    }

    fn of_aggregate(aggregate: &'a Aggregate, having: &[Expr]) -> Option<Self> {
        if matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) {
            return None;
        }
        let mut orders = Vec::new();
        let mut extremes = Vec::new();
        let columns = aggregate
            .schema
            .columns()
            .split_off(aggregate.group_expr.len());
        for (expr, column) in aggregate.aggr_expr.iter().zip(columns) {
            let Expr::AggregateFunction(call) = expr.clone().unalias_nested().data else {
                return None;
            };
            let params = call.params;
            // `min_by` leaves out the rows with no key, which come last in any case.
            let first_key = params.order_by.first().filter(|key| !key.nulls_first);
            let has_key = first_key.map(|key| Box::new(key.expr.clone().is_not_null()));
            if params.filter.is_some() && params.filter != has_key
                || params.null_treatment == Some(NullTreatment::IgnoreNulls)
            {
                return None;
            }
            orders.push(match (call.func.name(), &params.args[..]) {
                // This is what DISTINCT ON, `min_by` and `max_by` become.
                ("first_value", _) => params.order_by,
                (name @ ("min" | "max"), [value]) => {
                    extremes.push((column, value.clone()));
                    vec![value.clone().sort(name == "min", false)]
                }
                _ => return None,
            });
        }
        let extreme = |expr: &Expr| {
            let found = extremes
                .iter()
                .find(|(own, _)| Some(own) == expr.try_as_col());
            found.map(|(_, value)| value.clone())
        };
        let is_on_extremes = |condition: &&Expr| {
            let is_extreme = |column: &&_| extremes.iter().any(|(own, _)| own == *column);
            extremes.len() == orders.len() && condition.column_refs().iter().all(is_extreme)
        };
        let bounds = having.iter().filter(is_on_extremes);
        let bounds = bounds.filter_map(|condition| replace(condition.clone(), extreme).ok());
        Some(Self {
            rows: &aggregate.input,
            groups: aggregate.group_expr.clone(),
            k: 1,
            keeps_ties: false,
            bounds: bounds.collect(),
            orders,
        })
    }

    fn under_layers(mut self) -> Result<Self> {
        while let Some(input) = under_layer(self.rows) {
            let keys = self.orders.iter_mut().flatten().map(|key| &mut key.expr);
            for expr in keys.chain(&mut self.groups).chain(&mut self.bounds) {
                *expr = inline(self.rows, std::mem::take(expr))?;
            }
            self.rows = input;
        }
        Ok(self)
    }
}

fn is_over_groups(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Window(_) | LogicalPlan::Aggregate(_))
        || under_layer(plan).is_some_and(is_over_groups)
}

/// Gives a number such that no greater `place` passes `condition`.
fn greatest(place: &Expr, condition: &Expr) -> Option<usize> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let (mut tested, op, bound) = match number(right) {
        Some(bound) => (left, *op, bound),
        None => (right, op.swap()?, number(left)?),
    };
    while let Expr::Cast(cast) = &**tested
        && cast.field.data_type().is_numeric()
        && bound < 1e6
    {
        tested = &cast.expr;
    }
    match op {
        _ if **tested != *place => None,
        Operator::LtEq | Operator::Eq => Some(bound as usize),
        Operator::Lt => Some((bound.ceil() - 1.0) as usize),
        _ => None,
    }
}
