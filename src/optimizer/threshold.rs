//! Reads an expression as the score of two vectors or texts, and a predicate as a lower bound on one.
//! A higher score is a better one, so under L2 it is the negated distance.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use crate::measure::Measure;
use crate::udtf::score_in;

/// Far more than a subtraction in `f64` is rounded by.
const ROUNDING: f64 = 1e-9;

pub(super) struct Threshold<'a> {
    pub metric: Measure,
    pub vectors: [&'a Expr; 2],
    /// No pair that scores less passes the predicate.
    pub least: f64,
    /// Whether every other pair does, so that the predicate need not be evaluated.
    pub is_exact: bool,
    /// Whether a pair passes if a worse one does.
    pub is_monotone: bool,
}

/// `offset + sign * score`, give or take `slack` of its size. It never orders two pairs against
/// their scores, though it may make them equal.
pub(super) struct Score<'a> {
    pub metric: Measure,
    pub vectors: [&'a Expr; 2],
    offset: f64,
    sign: f64,
    slack: f64,
    /// Whether it is cast to a narrower type.
    pub is_coarse: bool,
}

impl Score<'_> {
    pub fn higher_is_better(&self) -> bool {
        self.sign > 0.0
    }

    fn subtracted_from(self, number: f64) -> Self {
        Self {
            offset: number - self.offset,
            sign: -self.sign,
            ..self
        }
    }
}

pub(super) fn threshold(predicate: &Expr) -> Option<Threshold<'_>> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = predicate else {
        return None;
    };
    let (score, op, bound) = match number(right) {
        Some(bound) => (score(left)?, *op, bound),
        None => (score(right)?, op.swap()?, number(left)?),
    };
    let op = if score.sign > 0.0 { op } else { op.swap()? };
    let at_bound = (bound - score.offset) * score.sign;
    let least = match op {
        Operator::Gt if score.slack == 0.0 && at_bound != 0.0 => at_bound.next_up(),
        Operator::Gt | Operator::GtEq | Operator::Eq => {
            at_bound - score.slack * at_bound.abs().max(1.0)
        }
        _ => return None,
    };
    let (lowest, highest) = match score.metric {
        Measure::Vectors(metric) => metric.score_range(),
        // A search by wording finds only texts that have something in common.
        Measure::Wording(_) if least <= 0.0 => return None,
        Measure::Wording(_) => (0.0, 1.0),
    };
    least.is_finite().then_some(Threshold {
        metric: score.metric,
        vectors: score.vectors,
        least: least.clamp(lowest, highest),
        // SQL orders -0 below 0, so a bound of zero is left to the predicate.
        is_exact: score.slack == 0.0 && op != Operator::Eq && least <= highest && at_bound != 0.0,
        is_monotone: op != Operator::Eq,
    })
}

pub(super) fn score(expr: &Expr) -> Option<Score<'_>> {
    if let Some((metric, vectors)) = score_in(expr) {
        return Some(Score {
            metric,
            vectors,
            offset: 0.0,
            sign: metric.oriented(1.0),
            slack: 0.0,
            is_coarse: false,
        });
    }
    match expr {
        Expr::Alias(alias) => score(&alias.expr),
        Expr::Negative(inner) => Some(score(inner)?.subtracted_from(0.0)),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (op, number(left), number(right))
        {
            (Operator::Minus, Some(1.0), _) => {
                let inner = score(right)?.subtracted_from(1.0);
                // The subtraction may be in 32 bits.
                Some(Score {
                    slack: 2.0 * inner.slack + ROUNDING,
                    ..inner
                })
            }
            // How pgvector's manual gets a dot product from `<#>`.
            (Operator::Multiply, _, Some(-1.0)) => Some(score(left)?.subtracted_from(0.0)),
            (Operator::Multiply, Some(-1.0), _) => Some(score(right)?.subtracted_from(0.0)),
            _ => None,
        },
        Expr::Cast(cast) => {
            let inner = score(&cast.expr)?;
            let rounding = match cast.field.data_type() {
                DataType::Float64 => 0.0,
                DataType::Float32 => 1e-6,
                DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => {
                    10_f64.powi(-i32::from(*scale)) + ROUNDING
                }
                _ => return None,
            };
            Some(Score {
                slack: inner.slack + rounding,
                is_coarse: inner.is_coarse || rounding > 0.0,
                ..inner
            })
        }
        _ => None,
    }
}

pub(super) fn number(expr: &Expr) -> Option<f64> {
    let value = expr
        .as_literal()
        .filter(|value| value.data_type().is_numeric())?;
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) => number.filter(|number| number.is_finite()),
        _ => None,
    }
}
