//! `jaccard_similarity(a, b [, ngram])` and `containment(row, reference [, ngram])`.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use datafusion::logical_expr::interval_arithmetic::Interval;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility, lit,
};
use sieve_runtime::cast;
use sieve_shingles::{DEFAULT_NGRAM, MAX_NGRAM, Measure, Scorer, is_text};

use crate::config::Settings;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct WordingFunction {
    is_containment: bool,
    signature: Signature,
}

impl WordingFunction {
    pub fn all() -> impl Iterator<Item = ScalarUDF> {
        [false, true].into_iter().map(Self::function)
    }

    fn function(is_containment: bool) -> ScalarUDF {
        // Any types, so that texts arrive as they are, and a number is refused and not read as text.
        let arities = vec![TypeSignature::Any(2), TypeSignature::Any(3)];
        let mut signature = Signature::one_of(arities, Volatility::Immutable);
        let [a, b] = if is_containment {
            ["row", "reference"]
        } else {
            ["a", "b"]
        };
        signature.parameter_names = Some([a, b, "ngram"].map(String::from).to_vec());
        ScalarUDF::from(Self {
            is_containment,
            signature,
        })
    }

    /// The value of `measure`, which must have shingles, for two texts.
    pub fn call(measure: Measure, mut texts: Vec<Expr>) -> Expr {
        texts.extend(measure.ngram().map(|ngram| lit(ngram as i64)));
        Self::function(matches!(measure, Measure::Containment { .. })).call(texts)
    }

    /// The measure whose value `expr` is, if its `ngram` is a constant, and its two texts.
    pub fn value_in(expr: &Expr) -> Option<(Measure, [&Expr; 2])> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        let function: &Self = call.func.inner().downcast_ref()?;
        let (texts, ngram) = call.args.split_first_chunk::<2>()?;
        let ngram = match ngram.first() {
            None => DEFAULT_NGRAM as i64,
            Some(ngram) => ngram
                .as_literal()?
                .cast_to(&DataType::Int64)
                .ok()?
                .try_into()
                .ok()?,
        };
        Some((function.measure(ngram).ok()?, texts.each_ref()))
    }

    fn measure(&self, ngram: i64) -> Result<Measure> {
        match usize::try_from(ngram) {
            Ok(ngram @ 1..=MAX_NGRAM) if self.is_containment => Ok(Measure::Containment { ngram }),
            Ok(ngram @ 1..=MAX_NGRAM) => Ok(Measure::Jaccard { ngram }),
            _ => exec_err!(
                "the ngram of {} must be from 1 to {MAX_NGRAM}, not {ngram}",
                self.name()
            ),
        }
    }
}

impl ScalarUDFImpl for WordingFunction {
    fn name(&self) -> &str {
        if self.is_containment {
            "containment"
        } else {
            "jaccard_similarity"
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        if let Some(other) = types.iter().take(2).find(|own| !is_text(own)) {
            return plan_err!(
                "{} compares two texts, not {other}; cast it to text",
                self.name()
            );
        }
        match types.get(2) {
            Some(other) if !other.is_integer() && !other.is_null() => {
                plan_err!(
                    "the ngram of {} must be a whole number, not {other}",
                    self.name()
                )
            }
            _ => Ok(DataType::Float64),
        }
    }

    /// DataFusion's default has no type, and a sort by the negative of such a value fails to plan.
    fn evaluate_bounds(&self, _: &[&Interval]) -> Result<Interval> {
        Interval::make_unbounded(&DataType::Float64)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = Settings::of(&args.config_options).kernel();
        let default_ngram = ColumnarValue::Scalar(ScalarValue::from(DEFAULT_NGRAM as i64));
        // A constant stays one row long, and is read with a stride of 0.
        let strided = |at: usize, to: DataType| -> Result<(ArrayRef, usize)> {
            match args.args.get(at).unwrap_or(&default_ngram) {
                ColumnarValue::Array(array) => Ok((cast(array, &to)?, 1)),
                ColumnarValue::Scalar(scalar) => Ok((cast(&scalar.to_array()?, &to)?, 0)),
            }
        };
        let texts = [
            strided(0, DataType::Utf8View)?,
            strided(1, DataType::Utf8View)?,
        ];
        let (ngrams, ngram_stride) = strided(2, DataType::Int64)?;
        let mut scorer = Scorer::new(kernel);
        let score = |row: usize| {
            let [a, b] = texts.each_ref().map(|(texts, stride)| {
                (texts.is_valid(row * stride)).then(|| texts.as_string_view().value(row * stride))
            });
            if ngrams.is_null(row * ngram_stride) {
                return Ok(None);
            }
            let measure =
                self.measure(ngrams.as_primitive::<Int64Type>().value(row * ngram_stride))?;
            Ok(scorer.score(measure, a.as_slice(), b.as_slice()))
        };
        let scores: Result<Float64Array> = (0..args.number_rows).map(score).collect();
        Ok(ColumnarValue::Array(Arc::new(scores?)))
    }
}
