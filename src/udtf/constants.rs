//! Evaluates and checks a call's constant arguments.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Float64Type, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::create_physical_expr;

use crate::measure::Measure;
use crate::spec::DEFAULT_LOSS;
use sieve_engine::search::{DEFAULT_NPROBE, Keep, SearchParams, StopRule};
use sieve_runtime::{batch_of, cast};

const DEFAULT_K: usize = 10;

#[derive(Debug, Default)]
pub(crate) struct Constants(Vec<(&'static str, ScalarValue)>);

impl Constants {
    /// Gives `None` while some placeholder is unbound.
    pub(super) fn evaluate(arguments: &[(&'static str, Expr)]) -> Result<Option<Self>> {
        let mut values = Vec::new();
        for (name, expr) in arguments {
            if expr.exists(|expr| Ok(matches!(expr, Expr::Placeholder(_))))? {
                return Ok(None);
            }
            let value = evaluate(expr.clone().unalias()).map_err(|error| {
                plan_datafusion_err!("`{name}` must be a constant: {}", error.strip_backtrace())
            })?;
            values.push((*name, value));
        }
        Ok(Some(Self(values)))
    }

    fn get(&self, name: &str) -> Option<&ScalarValue> {
        self.0
            .iter()
            .find(|(other, _)| *other == name)
            .map(|(_, value)| value)
    }

    fn number(&self, name: &str) -> Option<f64> {
        let value = self
            .get(name)
            .filter(|value| value.data_type().is_numeric())?;
        match value.cast_to(&DataType::Float64) {
            Ok(ScalarValue::Float64(number)) => number,
            _ => None,
        }
    }

    /// Fails unless the argument is absent, or `read` accepts it.
    fn read<T>(
        &self,
        name: &str,
        expected: &str,
        default: T,
        read: impl FnOnce(&ScalarValue) -> Option<T>,
    ) -> Result<T> {
        let Some(value) = self.get(name) else {
            return Ok(default);
        };
        let quote = if value.try_as_str().flatten().is_some() {
            "'"
        } else {
            ""
        };
        read(value).ok_or_else(|| {
            plan_datafusion_err!("{name} must be {expected}, not {quote}{value}{quote}")
        })
    }

    fn whole(&self, name: &str) -> Option<usize> {
        let number = self
            .number(name)
            .filter(|n| *n >= 1.0 && n.fract() == 0.0)?;
        Some(number.min(u32::MAX.into()) as usize)
    }

    pub fn count(&self, name: &str, default: usize) -> Result<usize> {
        self.read(name, "a whole number from 1 up", default, |_| {
            self.whole(name)
        })
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        self.read(name, "true or false", default, |value| match value {
            ScalarValue::Boolean(flag) => *flag,
            _ => None,
        })
    }

    /// Reads the choice whose name the argument gives. The first is the default.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<T> {
        let names: Vec<String> = choices
            .iter()
            .map(|choice| format!("'{}'", choice.0))
            .collect();
        self.read(
            name,
            &format!("one of {}", names.join(", ")),
            choices[0].1,
            |value| {
                let text = value.try_as_str()??;
                Some(
                    choices
                        .iter()
                        .find(|choice| choice.0.eq_ignore_ascii_case(text))?
                        .1,
                )
            },
        )
    }

    /// Reads a list of thresholds, and sorts it in ascending order.
    pub fn thresholds(&self, name: &str, metric: impl Into<Measure>) -> Result<Vec<f64>> {
        let metric: Measure = metric.into();
        let expected = format!(
            "a list such as [0.9, 0.95], in which each is {}",
            metric.expected_threshold()
        );
        self.read(name, &expected, Vec::new(), |value| {
            let list = DataType::new_list(DataType::Float64, true);
            let lists = cast(&value.to_array().ok()?, &list).ok()?;
            let values = lists.as_list::<i32>().iter().next()??;
            let values = values.as_primitive::<Float64Type>().iter();
            let mut values: Vec<f64> = values
                .map(|v| v.filter(|&v| metric.is_threshold(v)))
                .collect::<Option<_>>()?;
            values.sort_by(f64::total_cmp);
            values.dedup();
            (!values.is_empty()).then_some(values)
        })
    }

    /// Reads `tau`, `k`, `window`, `nprobe` and `loss`, with `tau` turned into the least score under `metric`. A default
    /// window of `None` stands for `'auto'`.
    pub fn params_under(
        &self,
        metric: impl Into<Measure>,
        window: Option<u32>,
    ) -> Result<SearchParams> {
        let metric: Measure = metric.into();
        let default = metric.default_threshold().unwrap_or(1.0);
        let tau = self.read("tau", metric.expected_threshold(), default, |_| {
            let tau = self.number("tau").filter(|&tau| metric.is_threshold(tau));
            tau.map(|tau| metric.oriented(tau))
        })?;
        self.params_with(tau, window.map(StopRule::Fixed))
    }

    /// Whether `tau` is NULL, which asks for the best k however poor they are.
    pub fn has_no_threshold(&self) -> bool {
        self.get("tau").is_some_and(ScalarValue::is_null)
    }

    /// Whether `k` is NULL, which asks for every match.
    pub fn has_no_k(&self) -> bool {
        self.get("k").is_some_and(ScalarValue::is_null)
    }

    /// Reads the search's parameters other than `tau`. A default window of `None` stands for `'auto'`.
    pub fn params_with(&self, tau: f64, default_window: Option<StopRule>) -> Result<SearchParams> {
        let expected = "a whole number from 1 up, or NULL for all matches";
        let keep = self.read("k", expected, Keep::Best(DEFAULT_K), |value| {
            if value.is_null() {
                Some(Keep::All)
            } else {
                self.whole("k").map(Keep::Best)
            }
        })?;
        let loss = self.read("loss", "a share above 0 and below 1", DEFAULT_LOSS, |_| {
            self.number("loss")
                .filter(|loss| *loss > 0.0 && *loss < 1.0)
        })?;
        let default = default_window.unwrap_or(StopRule::Auto { loss });
        let window = self.read("window", StopRule::EXPECTED, default, |value| {
            match value.try_as_str() {
                None => Some(StopRule::Fixed(self.whole("window")? as u32)),
                Some(text) => StopRule::parse(text?, loss),
            }
        })?;
        let nprobe = self.count("nprobe", DEFAULT_NPROBE as usize)? as u32;
        Ok(SearchParams {
            tau,
            keep,
            window,
            nprobe,
        })
    }
}

fn evaluate(expr: Expr) -> Result<ScalarValue> {
    if expr.is_volatile() {
        return plan_err!("it changes from call to call");
    }
    let schema = DFSchema::empty();
    let expr = ExprSimplifier::new(SimplifyContext::default()).coerce(expr, &schema)?;
    let row = batch_of(&Arc::new(Schema::empty()), Vec::new(), 1)?;
    let value = create_physical_expr(&expr, &schema, &ExecutionProps::new())?.evaluate(&row)?;
    ScalarValue::try_from_array(&value.into_array(1)?, 0)
}
