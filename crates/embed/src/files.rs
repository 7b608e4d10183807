//! A model's files, whether they are in a folder or on the hub.

use std::fmt::Display;
use std::path::{Component, Path, PathBuf};

use serde_json::Value;

use crate::hub::Repository;
use crate::{Error, Hub, Result, Watcher};

pub(crate) struct Files<'a> {
    pub name: &'a str,
    source: ModelLocation<'a>,
}

enum ModelLocation<'a> {
    Folder(&'a Path),
    Hub(Repository<'a>),
}

impl<'a> Files<'a> {
    /// A folder that exists wins over a name on the hub.
    pub fn open(name: &'a str, hub: &'a Hub, watcher: Watcher<'a>) -> Result<Self> {
        let path = Path::new(name);
        let source = if path.is_dir() {
            ModelLocation::Folder(path)
        } else if path.exists() {
            return Err(Error(format!(
                "model '{name}' is a file; give the folder that holds the model and its tokenizer.json"
            )));
        } else {
            ModelLocation::Hub(Repository::open(name, hub, watcher)?)
        };
        Ok(Self { name, source })
    }

    /// `None` if the model has no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>> {
        // Some of these paths come from the model's own modules.json.
        let mut parts = Vec::new();
        for part in Path::new(file).components() {
            match part {
                Component::Normal(part) => parts.push(part.to_string_lossy()),
                Component::CurDir => {}
                _ => return Err(self.unsupported(format!("'{file}' is outside its folder"))),
            }
        }
        match &self.source {
            ModelLocation::Folder(folder) => {
                Ok(Some(folder.join(file)).filter(|path| path.is_file()))
            }
            ModelLocation::Hub(repository) => repository.find(&parts.join("/")),
        }
    }

    pub fn read(&self, file: &str) -> Result<Vec<u8>> {
        let path = self.find(file)?.ok_or_else(|| self.lacks(file))?;
        std::fs::read(&path).map_err(|error| self.damaged(file, error))
    }

    /// Null if the model has no such file.
    pub fn optional_json(&self, file: &str) -> Result<Value> {
        self.find(file)?
            .map_or(Ok(Value::Null), |_| self.json(file))
    }

    pub fn json(&self, file: &str) -> Result<Value> {
        serde_json::from_slice(&self.read(file)?).map_err(|error| self.damaged(file, error))
    }

    /// The steps that a sentence-transformers model lists, in order.
    pub fn modules(&self) -> Result<Vec<Module>> {
        let list = self.optional_json("modules.json")?;
        let module = |entry: &Value| {
            let class = entry["type"].as_str().unwrap_or_default();
            let folder = entry["path"].as_str().filter(|path| !path.is_empty());
            Module {
                class: class.rsplit('.').next().unwrap_or(class).to_owned(),
                folder: folder.unwrap_or(".").to_owned(),
            }
        };
        Ok(list.as_array().into_iter().flatten().map(module).collect())
    }

    /// For a file that the model cannot do without.
    pub fn lacks(&self, file: &str) -> Error {
        let explained = match &self.source {
            ModelLocation::Folder(_) => None,
            ModelLocation::Hub(repository) => repository.explain_absence(file),
        };
        explained.unwrap_or_else(|| self.unsupported(format!("it has no {file}")))
    }

    pub fn unsupported(&self, reason: impl Display) -> Error {
        Error(format!(
            "model '{}' is not supported: {reason}. Use a model2vec model, such as \
             minishlab/potion-base-8M, or a text encoder with tokenizer.json and onnx/model.onnx, \
             such as Xenova/all-MiniLM-L6-v2. `optimum-cli export onnx` makes one",
            self.name
        ))
    }

    pub fn damaged(&self, file: &str, reason: impl Display) -> Error {
        let folder = match &self.source {
            ModelLocation::Folder(folder) => *folder,
            ModelLocation::Hub(repository) => repository.folder(),
        };
        Error(format!(
            "cannot read {file} of model '{}': {reason}; if it is damaged, replace {}",
            self.name,
            folder.display()
        ))
    }
}

/// An entry of modules.json.
pub(crate) struct Module {
    /// Without its package, such as `Pooling`.
    pub class: String,
    pub folder: String,
}
