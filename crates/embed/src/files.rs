//! A model's files, whether they are in a folder or on the hub.

use std::cell::RefCell;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Component, Path, PathBuf};

use ring::digest::{Context, SHA256};
use serde_json::Value;

use crate::hub::Repository;
use crate::stamp::FileStamp;
use crate::{Error, Hub, Medium, Result, Watcher};

pub(crate) struct Files<'a> {
    pub name: &'a str,
    medium: Medium,
    source: ModelLocation<'a>,
    /// The hash of the tokenizer, the weights and the settings that have been read. Corpora store
    /// it, so what is hashed, and in which order, must stay the same for any model that loads.
    hash: RefCell<Context>,
    /// Every file of a folder that was looked for, whether or not it was there.
    stamps: RefCell<Vec<FileStamp>>,
}

enum ModelLocation<'a> {
    Folder(&'a Path),
    Hub(Repository<'a>),
}

impl<'a> Files<'a> {
    /// A folder that exists wins over a name on the hub.
    pub fn open(medium: Medium, name: &'a str, hub: &'a Hub, watcher: Watcher<'a>) -> Result<Self> {
        let path = Path::new(name);
        let source = if path.is_dir() {
            ModelLocation::Folder(path)
        } else if path.exists() {
            let settings = match medium {
                Medium::Texts => "tokenizer.json",
                Medium::Pictures => "preprocessor_config.json",
            };
            return Err(Error(format!(
                "model '{name}' is a file; give the folder that holds the model and its {settings}"
            )));
        } else {
            ModelLocation::Hub(Repository::open(name, hub, watcher)?)
        };
        Ok(Self {
            name,
            medium,
            source,
            hash: RefCell::new(Context::new(&SHA256)),
            stamps: RefCell::default(),
        })
    }

    /// The model's hash, and the files whose change would make it another model.
    pub fn finish(self) -> (String, Vec<FileStamp>) {
        let mut stamps = self.stamps.into_inner();
        if let ModelLocation::Hub(repository) = &self.source {
            stamps.push(FileStamp::new(repository.reference()));
            stamps.push(FileStamp::new(self.name.into()));
        }
        let digest = self.hash.into_inner().finish();
        let bytes = digest.as_ref()[..16].iter();
        (bytes.map(|byte| format!("{byte:02x}")).collect(), stamps)
    }

    /// Stops asking the hub if `file` is in the cache already.
    pub fn stay_in_cache_with(&self, file: &str) {
        if let ModelLocation::Hub(repository) = &self.source {
            repository.stay_in_cache_with(file);
        }
    }

    /// The path of `file`, or `None` if the model has no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>> {
        self.locate(file, false)
    }

    fn locate(&self, file: &str, is_needed: bool) -> Result<Option<PathBuf>> {
        // Some of these paths come from the model's own files.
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
                let stamp = FileStamp::new(folder.join(file));
                self.stamps.borrow_mut().push(stamp);
                Ok(Some(folder.join(file)).filter(|path| path.is_file()))
            }
            ModelLocation::Hub(repository) => repository.find(&parts.join("/"), is_needed),
        }
    }

    /// The bytes of a file that the model cannot do without. They are added to its hash.
    pub fn read(&self, file: &str) -> Result<Vec<u8>> {
        let path = self.locate(file, true)?.ok_or_else(|| self.lacks(file))?;
        let bytes = std::fs::read(&path).map_err(|error| self.damaged(file, error))?;
        self.hash.borrow_mut().update(&bytes);
        Ok(bytes)
    }

    /// Adds a file that another library reads to the model's hash.
    pub fn hash_file(&self, path: &Path) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(1 << 20, File::open(path)?);
        while let bytes @ [_, ..] = reader.fill_buf()? {
            self.hash.borrow_mut().update(bytes);
            let length = bytes.len();
            reader.consume(length);
        }
        Ok(())
    }

    /// Adds a setting to the model's hash. The files of settings are not hashed whole, since they
    /// also hold what changes no vector, such as the version of the library that saved them.
    pub fn hash_setting(&self, name: &str, value: impl Display) {
        let line = format!("{name}={value}\n");
        self.hash.borrow_mut().update(line.as_bytes());
    }

    /// The content of `file`, or null if the model has no such file.
    pub fn optional_json(&self, file: &str) -> Result<Value> {
        let Some(path) = self.find(file)? else {
            return Ok(Value::Null);
        };
        let bytes = std::fs::read(path).map_err(|error| self.damaged(file, error))?;
        serde_json::from_slice(&bytes).map_err(|error| self.damaged(file, error))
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

    /// The error for a missing file that the model cannot do without.
    pub fn lacks(&self, file: &str) -> Error {
        let explained = match &self.source {
            ModelLocation::Folder(_) => None,
            ModelLocation::Hub(repository) => repository.explain_absence(file),
        };
        explained.unwrap_or_else(|| self.unsupported(format!("it has no {file}")))
    }

    pub fn unsupported(&self, reason: impl Display) -> Error {
        let supported = match self.medium {
            Medium::Texts => {
                "a model2vec model, such as minishlab/potion-base-8M, or a text encoder with \
                 tokenizer.json and onnx/model.onnx, such as Xenova/all-MiniLM-L6-v2"
            }
            Medium::Pictures => {
                "a vision model with onnx/model.onnx or onnx/vision_model.onnx, and with \
                 preprocessor_config.json or timm's config.json"
            }
        };
        Error(format!(
            "model '{}' is not supported: {reason}. Use {supported}. `optimum-cli export onnx` makes one",
            self.name
        ))
    }

    pub fn unsupported_setting(&self, file: &str, key: &str, value: &Value) -> Error {
        Error(format!(
            "model '{}' is not supported: {file} sets {key} to {value}, which cannot be followed \
             here. Use a copy of the model without that setting, or embed the {} with its own \
             library",
            self.name,
            self.medium.plural()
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
    /// The name of its class without the package, such as `Pooling`.
    pub class: String,
    pub folder: String,
}

impl Module {
    /// What the paths of the module's files start with.
    pub fn prefix(&self) -> String {
        if self.folder == "." {
            return String::new();
        }
        format!("{}/", self.folder)
    }
}
