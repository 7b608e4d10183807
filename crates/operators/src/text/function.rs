//! `embed(text [, model])` and `embed_image(image [, model])`.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue, internal_err, plan_datafusion_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    TypeSignature, Volatility, lit,
};
use datafusion::prelude::SessionContext;
use sieve_embed::{Medium, Model, Reading};
use sieve_io::picture_forms::PictureCells;
use sieve_runtime::{Progress, Workers};

use super::column::{Inputs, check_type, vector_type};
use super::embedder::{embed_blocking, warn_of_cuts, warn_of_unknown};
use super::loading::{load_blocking, load_planned};
use super::pictures::Decoding;

#[derive(Clone, Debug)]
pub struct Embed {
    medium: Medium,
    signature: Signature,
    /// The workers are kept here, since a searched table is planned as if there were one thread.
    workers: Workers,
    progress: Arc<Progress>,
    /// The optimizer sets this. It also adds the model's hash as a third argument, since only the
    /// function's name and arguments reach a cluster's executors.
    usage: Option<Arc<Usage>>,
}

/// One call in one statement. What the model could not read is reported together, when the plan is dropped.
#[derive(Debug)]
struct Usage {
    model: Arc<Model>,
    cut_texts: AtomicUsize,
    unknown_texts: AtomicUsize,
    undecodable_pictures: AtomicUsize,
    decoding: Arc<Decoding>,
}

impl Usage {
    fn new(model: Arc<Model>) -> Arc<Self> {
        Arc::new(Self {
            model,
            cut_texts: AtomicUsize::new(0),
            unknown_texts: AtomicUsize::new(0),
            undecodable_pictures: AtomicUsize::new(0),
            decoding: Arc::default(),
        })
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        warn_of_cuts(&self.model, *self.cut_texts.get_mut());
        warn_of_unknown(*self.unknown_texts.get_mut());
        (self.decoding).warn_of_failures(
            *self.undecodable_pictures.get_mut(),
            "their vectors are NULL",
        );
    }
}

/// Has the functions report their downloads to the session's [`Progress`].
pub fn show_downloads(ctx: &SessionContext) {
    let progress: Arc<Progress> = ctx.copied_config().get_extension().unwrap_or_default();
    for medium in [Medium::Texts, Medium::Pictures] {
        let function = Embed {
            progress: Arc::clone(&progress),
            ..Embed::new(medium)
        };
        ctx.register_udf(function.into());
    }
}

impl Embed {
    pub fn new(medium: Medium) -> Self {
        let arities = vec![TypeSignature::Any(1), TypeSignature::Any(2)];
        Self {
            medium,
            signature: Signature::one_of(arities, Volatility::Immutable),
            workers: Workers::new(1),
            progress: Arc::default(),
            usage: None,
        }
    }

    /// `arguments` are those of the call, each with its value if it is a constant.
    fn model(&self, arguments: &[Option<&ScalarValue>]) -> Result<Arc<Model>> {
        if let Some(usage) = &self.usage {
            return Ok(Arc::clone(&usage.model));
        }
        let name = match arguments.get(1) {
            None => self.medium.default_model(),
            Some(constant) => constant
                .and_then(|name| name.try_as_str()?)
                .ok_or_else(|| {
                    plan_datafusion_err!(
                        "the model of {0} must be a quoted folder or Hugging Face name, as in {0}({1}, '{2}')",
                        self.name(),
                        if self.medium == Medium::Texts { "text" } else { "image" },
                        self.medium.default_model()
                    )
                })?,
        };
        match arguments.get(2).and_then(|hash| (*hash)?.try_as_str()?) {
            Some(hash) => load_planned(self.medium, name, hash),
            None => load_blocking(self.medium, name, &self.progress),
        }
    }
}

impl PartialEq for Embed {
    fn eq(&self, other: &Self) -> bool {
        self.medium == other.medium && self.usage.is_some() == other.usage.is_some()
    }
}

impl Eq for Embed {}

impl Hash for Embed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.medium, self.usage.is_some()).hash(state);
    }
}

impl ScalarUDFImpl for Embed {
    fn name(&self) -> &str {
        match self.medium {
            Medium::Texts => "embed",
            Medium::Pictures => "embed_image",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {} depends on its model", self.name())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        for input in args.arg_fields.iter().take(1) {
            check_type(self.medium, input.data_type())?;
        }
        let dimension = self.model(args.scalar_arguments)?.dimension();
        Ok(Field::new(self.name(), vector_type(dimension), true).into())
    }

    fn with_updated_config(&self, config: &ConfigOptions) -> Option<ScalarUDF> {
        let workers = Workers::new(config.execution.target_partitions);
        Some(
            Self {
                workers,
                ..self.clone()
            }
            .into(),
        )
    }

    fn simplify(&self, mut args: Vec<Expr>, _: &SimplifyContext) -> Result<ExprSimplifyResult> {
        if self.usage.is_some() {
            return Ok(ExprSimplifyResult::Original(args));
        }
        let model = self.model(&args.iter().map(Expr::as_literal).collect::<Vec<_>>())?;
        if self.medium == Medium::Pictures {
            // An executor has another working directory.
            let folder = std::env::current_dir().unwrap_or_default();
            args[0] = PictureCells::of(vec![args[0].clone()], &folder, None);
        }
        args.resize(2, lit(self.medium.default_model()));
        args.push(lit(model.hash()));
        let function = ScalarUDF::from(Self {
            signature: Signature::any(3, Volatility::Immutable),
            usage: Some(Usage::new(model)),
            ..self.clone()
        });
        Ok(ExprSimplifyResult::Simplified(function.call(args)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let constants: Vec<_> = call.args.iter().map(constant).collect();
        let model = self.model(&constants)?;
        let usage = self.usage.clone().unwrap_or_else(|| Usage::new(model));
        let array = call.args[0].to_array(call.number_rows)?;
        let inputs = Inputs::new(self.medium, &array, &usage.decoding)?;
        let vectors = embed_blocking(&usage.model, &self.workers, &inputs)?;
        let count = |total: &AtomicUsize, reading| {
            total.fetch_add(vectors.count(reading), Ordering::Relaxed)
        };
        if self.medium == Medium::Texts {
            count(&usage.cut_texts, Reading::Cut);
            count(&usage.unknown_texts, Reading::Unknown);
        }
        count(&usage.undecodable_pictures, Reading::Undecodable);
        Ok(ColumnarValue::Array(Arc::new(vectors.into_array()?)))
    }
}

pub(super) fn constant(value: &ColumnarValue) -> Option<&ScalarValue> {
    match value {
        ColumnarValue::Scalar(scalar) => Some(scalar),
        ColumnarValue::Array(_) => None,
    }
}
