//! Reads a predicate as a lower bound on the cosine similarity of two vectors.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

/// Far more than two ways of computing one cosine in `f64` can differ by.
const ROUNDING: f64 = 1e-9;

pub(super) struct Threshold<'a> {
    pub vectors: [&'a Expr; 2],
    /// No pair that is less similar passes the predicate.
    pub tau: f64,
    /// Whether every other pair does, so that the predicate need not be evaluated.
    pub is_exact: bool,
}

/// `offset + sign * similarity`, give or take `slack`.
struct Score<'a> {
    vectors: [&'a Expr; 2],
    offset: f64,
    sign: f64,
    slack: f64,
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
    let least = (bound - score.offset) * score.sign;
    let tau = match op {
        Operator::Gt if score.slack == 0.0 && least != 0.0 => least.next_up(),
        Operator::Gt | Operator::GtEq | Operator::Eq => least - score.slack,
        _ => return None,
    };
    Some(Threshold {
        vectors: score.vectors,
        tau: tau.clamp(-1.0, 1.0),
        // SQL orders -0 below 0, so a bound of zero is left to the predicate.
        is_exact: score.slack == 0.0 && op != Operator::Eq && tau <= 1.0 && least != 0.0,
    })
}

/// The arguments of a call of `function`.
pub(super) fn arguments_of<'a>(expr: &'a Expr, function: &str) -> Option<[&'a Expr; 2]> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == function && call.args.len() == 2 => {
            Some([&call.args[0], &call.args[1]])
        }
        _ => None,
    }
}

fn score(expr: &Expr) -> Option<Score<'_>> {
    if let Some(vectors) = arguments_of(expr, "cosine_similarity") {
        return Some(Score {
            vectors,
            offset: 0.0,
            sign: 1.0,
            slack: 0.0,
        });
    }
    if let Some(vectors) = arguments_of(expr, "cosine_distance") {
        return Some(Score {
            vectors,
            offset: 1.0,
            sign: -1.0,
            slack: ROUNDING,
        });
    }
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Minus,
            right,
        }) if number(left)? == 1.0 => {
            let inner = score(right)?;
            // The subtraction may be in 32 bits.
            Some(Score {
                offset: 1.0 - inner.offset,
                sign: -inner.sign,
                slack: 2.0 * inner.slack + ROUNDING,
                ..inner
            })
        }
        Expr::Cast(cast) => {
            let rounding = match cast.field.data_type() {
                DataType::Float64 => 0.0,
                DataType::Float32 => 1e-6,
                DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => {
                    10_f64.powi(-i32::from(*scale)) + ROUNDING
                }
                _ => return None,
            };
            score(&cast.expr).map(|inner| Score {
                slack: inner.slack + rounding,
                ..inner
            })
        }
        _ => None,
    }
}

fn number(expr: &Expr) -> Option<f64> {
    let value = expr
        .as_literal()
        .filter(|value| value.data_type().is_numeric())?;
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) => number.filter(|number| number.is_finite()),
        _ => None,
    }
}
