//! Where output goes: checked before the work, written aside, and published at the end.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use sieve_checkpoint::OutputNotes;
use sieve_lance::{StagedWrite, WriteMode};
use sieve_runtime::message;
use url::Position;

use super::error::{Error, Result};
use super::location::Location;
use super::options::Outputs;
use super::resume::outputs::{
    OutputCheckpoint, earlier_draft, is_claimed, is_published, note_published, publish_aside,
};
use crate::formats::{is_lance_dataset, stores};
use crate::writers::{HiddenFolder, OutputFormat, StagedFile, StagedFolder, Upload, sync_name};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OutputKind {
    File(OutputFormat),
    Lance,
    /// A folder with a file for each of the input's.
    Shards,
    Report,
}

impl OutputKind {
    fn of_table(name: &str) -> Result<Self> {
        let name = name.trim_end_matches('/');
        if is_lance_dataset(name) {
            return Ok(Self::Lance);
        }
        Ok(Self::File(OutputFormat::of(name)?))
    }

    fn of_kept_rows(name: &str) -> Result<Self> {
        if name.ends_with('/') && !is_lance_dataset(name.trim_end_matches('/')) {
            return Ok(Self::Shards);
        }
        Self::of_table(name)
    }
}

/// Where an output is until it is published. Each is made at once, so that a folder that cannot be
/// written to is found before the work.
pub(super) enum Draft {
    File(StagedFile),
    Object(Upload),
    Folder(Box<StagedFolder>),
    /// A hidden folder beside a new local dataset.
    NewDataset(HiddenFolder),
    /// A dataset that exists or is in an object store. Its new files wait there for the commit.
    Dataset {
        uri: String,
        staged: Mutex<Option<Box<StagedWrite>>>,
    },
    /// A local file or new dataset that is written, and that a checkpoint keeps at this path.
    Aside(PathBuf),
    /// A checkpoint shows that an earlier run has published the output.
    Published,
}

impl Draft {
    fn dataset(uri: String) -> Self {
        Self::Dataset {
            uri,
            staged: Mutex::default(),
        }
    }
}

pub(super) struct Destination {
    /// As the user wrote it.
    pub name: String,
    pub contents: OutputKind,
    pub draft: Draft,
    pub location: Location,
    /// What the job's checkpoint knows of it.
    pub notes: Option<OutputNotes>,
    exists: bool,
    may_replace: bool,
}

pub(super) struct Destinations {
    pub kept: Option<Destination>,
    pub duplicates: Option<Destination>,
    pub report: Option<Destination>,
    pub escape_formulas: bool,
    pub mark: bool,
    pub locate: bool,
}

impl Destinations {
    /// `inputs` are paths that no output may replace.
    pub async fn open(
        ctx: &SessionContext,
        outputs: &Outputs,
        inputs: &[String],
        checkpoint: Option<&OutputCheckpoint>,
    ) -> Result<Self> {
        if outputs.mark && outputs.kept.is_none() {
            let fault = message!("{MARK} adds columns to {OUTPUT}; give that too");
            return Err(Error::invalid(fault));
        }
        if outputs.locate && outputs.duplicates.is_none() {
            let fault = message!("{LOCATE} adds columns to {DUPLICATES}; give that too");
            return Err(Error::invalid(fault));
        }
        let open = async |role: &'static str,
                          path: &Option<String>,
                          kind: fn(&str) -> Result<OutputKind>| {
            let Some(path) = path else {
                return Ok(None);
            };
            let notes = checkpoint.map(|checkpoint| checkpoint.notes(outputs, role, path));
            let opened =
                Destination::open(ctx, path, kind(path)?, outputs.force, notes.transpose()?);
            opened.await.map(Some)
        };
        let opened = Self {
            kept: open("kept", &outputs.kept, OutputKind::of_kept_rows).await?,
            duplicates: open("duplicates", &outputs.duplicates, OutputKind::of_table).await?,
            report: open("report", &outputs.report, |_| Ok(OutputKind::Report)).await?,
            escape_formulas: outputs.escape_formulas,
            mark: outputs.mark,
            locate: outputs.locate,
        };
        let all: Vec<&Destination> = opened.iter().collect();
        for (at, one) in all.iter().enumerate() {
            if all[..at]
                .iter()
                .any(|other| other.location.overlaps(&one.location))
            {
                let name = &one.name;
                return Err(Error::invalid(format!(
                    "'{name}' is given for two outputs, or is inside another; give each its own"
                )));
            }
        }
        opened.check_inputs(inputs)?;
        all.into_iter()
            .try_for_each(Destination::check_replaceable)?;
        Ok(opened)
    }

    /// Whether anything is left to write that takes more than knowing which rows are kept.
    pub fn need_the_search(&self) -> bool {
        let is_copied = |to: &Destination| to.contents == OutputKind::Shards && !self.mark;
        !self.iter().all(|to| to.is_written() || is_copied(to))
    }

    fn iter(&self) -> impl Iterator<Item = &Destination> {
        [&self.kept, &self.duplicates, &self.report]
            .into_iter()
            .flatten()
    }

    /// Fails if an output is in the place of the table that is appended to, which need not exist yet.
    pub fn check_corpus(&self, corpus: &str) -> Result<()> {
        let places = Location::all_named_by(corpus);
        match (self.iter())
            .find(|output| places.iter().any(|place| place.overlaps(&output.location)))
        {
            Some(output) => Err(Error::invalid(format!(
                "'{}' would overwrite the corpus '{corpus}'; write somewhere else",
                output.name
            ))),
            None => Ok(()),
        }
    }

    /// Fails if an output would replace one of `inputs`, or a part of one. A folder may not even be
    /// added to an input, whose next reader would find each row twice.
    pub fn check_inputs(&self, inputs: &[String]) -> Result<()> {
        let may_harm =
            |output: &&Destination| output.exists || output.contents == OutputKind::Shards;
        for output in self.iter().filter(may_harm) {
            let overlaps = |input: &&String| {
                let is_folder = output.contents == OutputKind::Shards;
                Location::all_named_by(input).iter().any(|input| {
                    input.overlaps(&output.location)
                        || is_folder && input.would_match_below(&output.location)
                })
            };
            if let Some(input) = inputs.iter().find(overlaps) {
                let name = &output.name;
                let harm = if output.exists {
                    "overwrite"
                } else {
                    "be inside"
                };
                return Err(Error::invalid(format!(
                    "'{name}' would {harm} the input '{input}'; write somewhere else"
                )));
            }
        }
        Ok(())
    }
}

impl Destination {
    async fn open(
        ctx: &SessionContext,
        given: &str,
        contents: OutputKind,
        force: bool,
        notes: Option<OutputNotes>,
    ) -> Result<Self> {
        let is_folder = contents == OutputKind::Shards;
        let trimmed = given.trim_end_matches('/');
        let name = if is_folder { given } else { trimmed };
        let location = Location::parse(trimmed)?;
        let is_published = match &notes {
            Some(notes) => is_published(ctx, notes, &location, contents).await?,
            None => false,
        };
        let force = force || is_published || notes.as_ref().is_some_and(is_claimed);
        let opened = match &location {
            _ if is_published => Ok((Draft::Published, true)),
            _ if is_folder => folder_draft(ctx, name, &location, force, notes.clone()).await,
            Location::Local(path) => local_draft(path, contents, notes.as_ref()),
            Location::Remote { .. } if contents == OutputKind::Report => {
                return Err(Error::invalid("the report must be a local file"));
            }
            Location::Remote { url, key } => remote_draft(ctx, url, key, contents, force).await,
        };
        let (draft, exists) = opened.map_err(|error| error.while_writing(name))?;
        Ok(Self {
            name: name.to_owned(),
            contents,
            draft,
            location,
            notes,
            exists,
            may_replace: force,
        })
    }

    fn check_replaceable(&self) -> Result<()> {
        let fault = match &self.location {
            _ if !self.exists => return Ok(()),
            _ if !self.may_replace => message!("already exists; pass {FORCE} to replace it"),
            Location::Remote { .. } => return Ok(()),
            Location::Local(path) => match self.contents {
                // What a folder may hold depends on the input's files, and is checked with them.
                OutputKind::Shards => return Ok(()),
                OutputKind::Lance if path.join("_versions").is_dir() => return Ok(()),
                OutputKind::Lance => message!("is no Lance dataset; write somewhere else"),
                _ if path.is_dir() => message!("is a folder; write somewhere else"),
                _ if path.exists() && !path.is_file() => {
                    message!("is no ordinary file; write somewhere else")
                }
                _ => return Ok(()),
            },
        };
        Err(Error::invalid(fault.after(format!("'{}' ", self.name))))
    }

    /// Fails if something that may not be replaced has appeared since the destination was opened.
    pub async fn check_still_free(&self, ctx: &SessionContext) -> Result<()> {
        let is_taken = match (&self.draft, &self.location) {
            (Draft::Folder(folder), _) => return Ok(folder.check_still_free().await?),
            // The commit notices this, and a dataset's own new files are there by now.
            (Draft::Dataset { .. } | Draft::Published, _) => false,
            (Draft::Aside(_), _) if self.may_replace && self.contents != OutputKind::Lance => false,
            (Draft::File(_) | Draft::Object(_), _) if self.may_replace => false,
            (_, Location::Local(path)) => path.symlink_metadata().is_ok(),
            (_, Location::Remote { url, key }) => {
                is_present(&*store_of(ctx, url)?, key, self.contents, false).await?
            }
        };
        if is_taken {
            return Err(Error::invalid("something else wrote it during the run"));
        }
        Ok(())
    }

    pub fn write_mode(&self) -> WriteMode {
        if self.may_replace {
            WriteMode::Overwrite
        } else {
            WriteMode::Create
        }
    }

    /// Whether publishing is only a matter of giving a name to what is on disk, which hardly fails.
    pub fn is_staged_locally(&self) -> bool {
        match &self.draft {
            Draft::File(_) | Draft::NewDataset(_) | Draft::Aside(_) | Draft::Published => true,
            Draft::Folder(folder) => folder.is_local(),
            Draft::Object(_) | Draft::Dataset { .. } => false,
        }
    }

    pub async fn publish(self, ctx: &SessionContext) -> Result<()> {
        self.claim()?;
        let published = match (self.draft, &self.location) {
            (Draft::File(file), Location::Local(path)) => {
                file.publish(path, self.may_replace).map_err(Error::from)
            }
            (Draft::NewDataset(folder), Location::Local(path)) => {
                let renamed = std::fs::rename(staged_dataset(folder.path()), path);
                renamed.map(|()| sync_name(path)).map_err(Error::from)
            }
            (Draft::Aside(staged), Location::Local(path)) => {
                publish_aside(&staged, path, self.may_replace)
            }
            (Draft::Folder(folder), _) => folder.publish().await.map_err(Error::from),
            (Draft::Object(upload), _) => {
                let published = upload.publish().await;
                upload.abort().await;
                published.map_err(|error| DataFusionError::from(error).into())
            }
            (Draft::Dataset { staged, .. }, _) => match staged.into_inner() {
                Some(staged) => staged.commit().await.map_err(Error::from),
                None => Ok(()),
            },
            (Draft::File(_) | Draft::NewDataset(_) | Draft::Aside(_), Location::Remote { .. })
            | (Draft::Published, _) => Ok(()),
        };
        published.map_err(|error| error.while_writing(&self.name))?;
        match &self.notes {
            Some(notes) => note_published(ctx, notes, &self.location, self.contents).await,
            None => Ok(()),
        }
    }

    /// Removes what was written. Local drafts go when they are dropped.
    pub async fn discard(self) {
        match self.draft {
            Draft::Object(upload) => upload.abort().await,
            Draft::Folder(folder) => folder.discard().await,
            Draft::Dataset { staged, .. } => {
                if let Some(staged) = staged.into_inner() {
                    staged.discard().await;
                }
            }
            Draft::File(_) | Draft::NewDataset(_) | Draft::Aside(_) | Draft::Published => {}
        }
    }
}

pub(super) fn staged_dataset(folder: &Path) -> PathBuf {
    folder.join("staged.lance")
}

/// Returns the draft, and whether `path` exists.
fn local_draft(
    path: &Path,
    contents: OutputKind,
    notes: Option<&OutputNotes>,
) -> Result<(Draft, bool)> {
    let exists = path.symlink_metadata().is_ok();
    // Absolute, so that Lance takes no part of it for a scheme or a home folder.
    let path = std::path::absolute(path)?;
    if let Some(notes) = notes.filter(|_| !(exists && contents == OutputKind::Lance))
        && let Some(draft) = earlier_draft(notes, &path, contents)?
    {
        return Ok((draft, exists));
    }
    let draft = match contents {
        OutputKind::Lance if exists => Draft::dataset(path.to_string_lossy().into_owned()),
        OutputKind::Lance => Draft::NewDataset(HiddenFolder::beside(&path, notes)?),
        _ => Draft::File(StagedFile::create(&path)?),
    };
    Ok((draft, exists))
}

/// Returns the draft, and whether `key` exists.
async fn remote_draft(
    ctx: &SessionContext,
    url: &url::Url,
    key: &object_store::path::Path,
    contents: OutputKind,
    force: bool,
) -> Result<(Draft, bool)> {
    let store = store_of(ctx, url)?;
    let exists = is_present(&*store, key, contents, force).await?;
    let draft = match contents {
        OutputKind::Lance => Draft::dataset(url.to_string()),
        _ => Draft::Object(Upload::new(store, key.clone())),
    };
    Ok((draft, exists))
}

/// Returns the draft, and whether the folder has any file.
async fn folder_draft(
    ctx: &SessionContext,
    name: &str,
    location: &Location,
    force: bool,
    notes: Option<OutputNotes>,
) -> Result<(Draft, bool)> {
    let folder = match location {
        Location::Local(path) => StagedFolder::local(name, path, force, notes)?,
        Location::Remote { url, key } => {
            let bucket = url[..Position::BeforePath].to_owned();
            StagedFolder::remote(name, store_of(ctx, url)?, bucket, key.clone(), force, notes)
        }
    };
    let exists = !folder.files().await?.is_empty();
    Ok((Draft::Folder(Box::new(folder)), exists))
}

pub(super) fn store_of(ctx: &SessionContext, url: &url::Url) -> Result<Arc<dyn ObjectStore>> {
    stores::ensure(&ctx.state(), url.as_str())?;
    let bucket = ObjectStoreUrl::parse(&url[..Position::BeforePath])?;
    Ok(ctx.runtime_env().object_store(bucket)?)
}

/// Credentials may allow writing alone. What they may not look at is taken to be there.
async fn is_present(
    store: &dyn ObjectStore,
    key: &object_store::path::Path,
    contents: OutputKind,
    force: bool,
) -> Result<bool> {
    let found = match contents {
        OutputKind::Lance => store.list(Some(key)).try_next().await,
        _ => store.head(key).await.map(Some),
    };
    match found {
        Ok(object) => Ok(object.is_some()),
        Err(object_store::Error::NotFound { .. }) => Ok(false),
        Err(object_store::Error::PermissionDenied { .. }) if force => Ok(true),
        Err(object_store::Error::PermissionDenied { .. }) => Err(Error::invalid(message!(
            "the store denies the request that would show whether it exists; allow reading and \
             listing there, or pass {FORCE} to write it in any case"
        ))),
        Err(error) => Err(DataFusionError::from(error).into()),
    }
}
