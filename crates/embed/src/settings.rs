//! The settings files of sentence-transformers. Each setting in them is either used or refused.

use serde_json::Value;

use crate::Result;
use crate::files::Files;

const MODEL_FILE: &str = "config_sentence_transformers.json";

/// One file's settings. Reading a setting removes it, and [`Settings::finish`] refuses the rest.
pub(crate) struct Settings<'a> {
    files: &'a Files<'a>,
    file: String,
    unread: Value,
}

impl<'a> Settings<'a> {
    /// There are no settings if the model has no such file.
    pub fn open(files: &'a Files<'a>, file: impl Into<String>) -> Result<Self> {
        let file = file.into();
        let unread = files.optional_json(&file)?;
        if !unread.is_object() && !unread.is_null() {
            return Err(files.damaged(&file, "it is not a JSON object"));
        }
        Ok(Self {
            files,
            file,
            unread,
        })
    }

    pub fn exists(&self) -> bool {
        !self.unread.is_null()
    }

    /// The value of `key`, or null.
    pub fn take(&mut self, key: &str) -> Value {
        let value = self.unread.as_object_mut().and_then(|all| all.remove(key));
        value.unwrap_or_default()
    }

    /// The value of `key`, if it is set. It is refused if `convert` does not understand it.
    pub fn read<T>(
        &mut self,
        key: &str,
        convert: impl FnOnce(&Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.take(key);
        if value.is_null() {
            return Ok(None);
        }
        match convert(&value) {
            Some(converted) => Ok(Some(converted)),
            None => Err(self.files.unsupported_setting(&self.file, key, &value)),
        }
    }

    /// Refuses `key` if it is set to anything but `expected`.
    pub fn require(&mut self, key: &str, expected: impl Into<Value>) -> Result<()> {
        let expected = expected.into();
        self.read(key, |value| (*value == expected).then_some(()))?;
        Ok(())
    }

    /// Refuses any setting that was not read, unless it is switched off or empty.
    pub fn finish(self) -> Result<()> {
        for (key, value) in self.unread.as_object().into_iter().flatten() {
            let is_off = match value {
                Value::Null | Value::Bool(false) => true,
                Value::Array(items) => items.is_empty(),
                Value::Object(entries) => entries.is_empty(),
                _ => false,
            };
            if !is_off {
                return Err(self.files.unsupported_setting(&self.file, key, value));
            }
        }
        Ok(())
    }
}

/// The settings that apply to both kinds of model.
pub(crate) struct ModelSettings {
    /// This goes before every text.
    pub prompt: String,
    /// Only this many leading coordinates of a vector are kept.
    pub truncate_dim: Option<usize>,
}

impl ModelSettings {
    pub fn read(files: &Files) -> Result<Self> {
        let mut settings = Settings::open(files, MODEL_FILE)?;
        settings.take("__version__");
        settings.take("requirements");
        settings.require("model_type", "SentenceTransformer")?;
        let similarity = settings.take("similarity_fn_name");
        if !similarity.is_null() && similarity != "cosine" {
            log::warn!(
                "model '{}' was trained for the similarity {similarity}, and vectors are compared \
                 by the cosine unless another metric is given",
                files.name
            );
        }
        let prompts = settings.take("prompts");
        let prompt = settings.read("default_prompt_name", |name| {
            prompts[name.as_str()?].as_str().map(str::to_owned)
        })?;
        let truncate_dim = settings.read("truncate_dim", count)?;
        settings.finish()?;
        let prompt = prompt.unwrap_or_default();
        files.hash_setting("prompt", &prompt);
        files.hash_setting("truncate_dim", truncate_dim.unwrap_or(0));
        Ok(Self {
            prompt,
            truncate_dim,
        })
    }
}

/// A whole number from 1 up.
pub(crate) fn count(value: &Value) -> Option<usize> {
    let count = usize::try_from(value.as_u64()?).ok()?;
    (count > 0).then_some(count)
}

/// Checks the Normalize module in `folder`, which can be set to act on something else.
pub(crate) fn check_normalize(files: &Files, folder: &str) -> Result<()> {
    let mut settings = Settings::open(files, format!("{folder}/config.json"))?;
    settings.require("module_input_name", "sentence_embedding")?;
    settings.require("module_output_name", "sentence_embedding")?;
    settings.finish()
}
