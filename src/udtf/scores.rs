//! The functions that compare two vectors, under their names here, in DuckDB and in pgvector.
//!
//! They replace DataFusion's of the same names, which round differently from a search and give NaN
//! for a vector that is not finite. So a join has the same rows whether or not it runs as a search.
//! Lists that are no vectors, such as nested ones, still go to DataFusion's.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions_nested::cosine_distance::cosine_distance_udf;
use datafusion::functions_nested::distance::array_distance_udf;
use datafusion::functions_nested::inner_product::inner_product_udf;
use datafusion::logical_expr::interval_arithmetic::Interval;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
    lit,
};
use sieve_engine::vectors::{check_lengths, is_vector};
use sieve_kernel::Kernel;

use super::WordingFunction;
use crate::config::Settings;
use crate::measure::Measure;
use crate::metric::Metric;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct ScoreFunction {
    pub metric: Metric,
    /// Whether it is turned into a distance: `1 - cosine`, or `-dot`.
    is_reversed: bool,
    name: &'static str,
    aliases: Vec<String>,
    signature: Signature,
}

impl ScoreFunction {
    pub fn all() -> impl Iterator<Item = ScalarUDF> {
        let reversed = [Metric::Cosine, Metric::Dot].map(Self::distance);
        Metric::ALL.map(Self::of).into_iter().chain(reversed)
    }

    /// The one that gives the value of `metric`.
    pub fn of(metric: Metric) -> ScalarUDF {
        Self::function(metric, false)
    }

    /// The one by which the nearest vectors come first.
    pub fn distance(metric: Metric) -> ScalarUDF {
        Self::function(metric, metric != Metric::L2)
    }

    fn function(metric: Metric, is_reversed: bool) -> ScalarUDF {
        let (name, aliases) = match (metric, is_reversed) {
            (Metric::Cosine, false) => ("cosine_similarity", "*cosine_similarity"),
            (Metric::Cosine, true) => ("cosine_distance", "*cosine_distance"),
            (Metric::L2, _) => ("array_distance", "list_distance l2_distance"),
            (Metric::Dot, false) => ("inner_product", "dot_product *inner_product *dot_product"),
            (Metric::Dot, true) => (
                "array_negative_inner_product",
                "list_negative_inner_product *negative_dot_product",
            ),
        };
        // A star stands for both of DuckDB's prefixes.
        let aliases = aliases
            .split(' ')
            .flat_map(|alias| match alias.strip_prefix('*') {
                Some(stem) => vec![format!("array_{stem}"), format!("list_{stem}")],
                None => vec![alias.to_owned()],
            });
        ScalarUDF::from(Self {
            metric,
            is_reversed,
            name,
            aliases: aliases.collect(),
            // Any types, so that lists arrive as they are and not cast to Float64.
            signature: Signature::any(2, Volatility::Immutable),
        })
    }

    /// The function that `expr` calls, if it is one of these, and its arguments.
    pub fn called_by(expr: &Expr) -> Option<(&Self, [&Expr; 2])> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        let [a, b] = &call.args[..] else {
            return None;
        };
        Some((call.func.inner().downcast_ref()?, [a, b]))
    }

    /// DataFusion's function of this name and the types that it wants, if `types` are for it and not for us.
    fn stock(&self, types: &[DataType]) -> Option<(Arc<ScalarUDF>, Vec<DataType>)> {
        let function = match (self.metric, self.is_reversed) {
            (Metric::Cosine, true) => cosine_distance_udf(),
            (Metric::L2, _) => array_distance_udf(),
            (Metric::Dot, false) => inner_product_udf(),
            _ => return None,
        };
        let is_ours = types.iter().all(is_vector) || types.iter().any(DataType::is_null);
        let wanted = function.coerce_types(types).ok().filter(|_| !is_ours)?;
        Some((function, wanted))
    }

    /// Of the `pairs` of rows of `a` and `b`.
    fn values(
        &self,
        kernel: Kernel,
        [a, b]: [ArrayRef; 2],
        pairs: impl Iterator<Item = (usize, usize)>,
    ) -> Result<Float64Array> {
        let check = |a, b| check_lengths(("the first argument", a), ("the second", b));
        let metric = self.metric;
        let a = metric.decode(kernel, &a)?;
        let b = metric.decode(kernel, &b)?;
        let value = |(left, right)| {
            check(a.length(left), b.length(right))?;
            let pair = a.get(left).zip(b.get(right));
            Ok(pair.map(|(a, b)| metric.oriented(metric.score(kernel, a, b))))
        };
        pairs.map(value).collect()
    }
}

impl ScalarUDFImpl for ScoreFunction {
    fn name(&self) -> &str {
        self.name
    }

    fn aliases(&self) -> &[String] {
        &self.aliases
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        match types.iter().find(|t| !is_vector(t) && !holds_only_nulls(t)) {
            Some(other) if self.stock(types).is_none() => plan_err!(
                "{} takes two lists of numbers, not {other}; to_vector reads other forms",
                self.name
            ),
            _ => Ok(DataType::Float64),
        }
    }

    /// DataFusion's default has no type, and a sort by the negative of such a value fails to plan.
    fn evaluate_bounds(&self, _: &[&Interval]) -> Result<Interval> {
        Interval::make_unbounded(&DataType::Float64)
    }

    /// So that the join rules need know only one function for each metric.
    fn simplify(&self, args: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let types: Result<Vec<_>> = args.iter().map(|arg| context.get_data_type(arg)).collect();
        if let Some((function, wanted)) = types.ok().and_then(|types| self.stock(&types)) {
            let args = args.into_iter().zip(wanted).map(|(arg, to)| cast(arg, to));
            return Ok(ExprSimplifyResult::Simplified(
                function.call(args.collect()),
            ));
        }
        if !self.is_reversed {
            return Ok(ExprSimplifyResult::Original(args));
        }
        let value = Self::of(self.metric).call(args);
        Ok(ExprSimplifyResult::Simplified(match self.metric {
            Metric::Cosine => lit(1.0) - value,
            Metric::L2 | Metric::Dot => -value,
        }))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [a, b] = take_function_args(self.name(), &args.args)?;
        // Constants are evaluated before `simplify` is asked.
        if let Some((function, wanted)) = self.stock(&[a.data_type(), b.data_type()]) {
            let cast = [a, b]
                .into_iter()
                .zip(&wanted)
                .map(|(arg, to)| arg.cast_to(to, None));
            let values = cast.collect::<Result<_>>()?;
            return function.invoke_with_args(ScalarFunctionArgs {
                args: values,
                ..args
            });
        }
        if holds_only_nulls(&a.data_type()) || holds_only_nulls(&b.data_type()) {
            return Ok(ColumnarValue::Scalar(ScalarValue::Float64(None)));
        }
        // A constant is decoded once, and read with a stride of 0.
        let strided = |value: &ColumnarValue| match value {
            ColumnarValue::Array(array) => Ok((Arc::clone(array), 1)),
            ColumnarValue::Scalar(scalar) => scalar.to_array().map(|array| (array, 0)),
        };
        let ((a, a_stride), (b, b_stride)) = (strided(a)?, strided(b)?);
        let pairs = (0..args.number_rows).map(|row| (row * a_stride, row * b_stride));
        let values = self.values(Settings::of(&args.config_options).kernel(), [a, b], pairs)?;
        let values: Float64Array = match (self.is_reversed, self.metric) {
            (false, _) => values,
            (true, Metric::Cosine) => values.unary(|value| 1.0 - value),
            (true, _) => values.unary(|value| -value),
        };
        Ok(ColumnarValue::Array(Arc::new(values)))
    }
}

/// The metric whose value `expr` is, and the two vectors or texts that it compares.
pub(crate) fn score_in(expr: &Expr) -> Option<(Measure, [&Expr; 2])> {
    if let Some((measure, texts)) = WordingFunction::value_in(expr) {
        return Some((Measure::Wording(measure), texts));
    }
    let (function, vectors) = ScoreFunction::called_by(expr)?;
    (!function.is_reversed).then_some((function.metric.into(), vectors))
}

fn holds_only_nulls(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(element) => element.data_type().is_null(),
        other => other.is_null(),
    }
}
