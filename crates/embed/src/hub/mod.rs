//! Files of the Hugging Face hub, through the cache that its other clients use.
//!
//! The cache is asked first, so a model stays at the commit that was first downloaded, and a second
//! run needs no network.

mod cache;
mod request;
mod settings;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use reqwest::Method;

use self::cache::{ModelCache, is_commit};
use self::request::{Answer, root_cause};
pub use self::settings::Hub;
use crate::{Error, Result};

/// How far the download of one file has come.
#[derive(Clone, Copy, Debug)]
pub struct Download {
    /// The bytes received. Each file starts from 0.
    pub done: u64,
    /// The file's size, if the hub gave it.
    pub total: Option<u64>,
}

/// A callback that is told of a download's progress, and may stop it.
pub type Watcher<'a> = &'a dyn Fn(Download) -> ControlFlow<()>;

/// One revision of one model.
pub(crate) struct Repository<'a> {
    model: &'a str,
    revision: &'a str,
    hub: &'a Hub,
    watcher: Watcher<'a>,
    cache: ModelCache,
    /// What `revision` stands for. All files come from this one commit.
    commit: RefCell<Option<String>>,
    /// Whether the cache is known to hold all of the model, so that the hub need not be asked.
    is_complete: Cell<bool>,
}

impl<'a> Repository<'a> {
    pub fn open(name: &'a str, hub: &'a Hub, watcher: Watcher<'a>) -> Result<Self> {
        let (model, revision) = name.split_once('@').unwrap_or((name, "main"));
        let is_word = |part: &str| {
            part.starts_with(|c: char| c.is_ascii_alphanumeric())
                && (part.chars()).all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        if !model.splitn(2, '/').chain(revision.split('/')).all(is_word) {
            return Err(Error(format!(
                "model '{name}' not found: it is neither a folder nor a Hugging Face name, such as \
                 minishlab/potion-base-8M"
            )));
        }
        let cache = ModelCache::new(&hub.cache, model);
        Ok(Self {
            model,
            revision,
            hub,
            watcher,
            commit: RefCell::new(cache.commit(revision)),
            is_complete: Cell::new(false),
            cache,
        })
    }

    pub fn folder(&self) -> &Path {
        &self.cache.folder
    }

    /// The file that says which commit the revision stands for. Other clients update it.
    pub fn reference(&self) -> PathBuf {
        self.cache.reference(self.revision)
    }

    /// Stops asking the hub for optional files if `file` is in the cache already.
    pub fn stay_in_cache_with(&self, file: &str) {
        if let Some(commit) = &*self.commit.borrow() {
            self.is_complete
                .set(self.cache.snapshot(commit, file).is_file());
        }
    }

    /// Downloads `file` if need be. Offline, what is not in the cache counts as absent, since other
    /// clients do not record every absence. A file that `is_needed` is asked for even if it is
    /// recorded as absent, since that record may have come from a mirror's passing failure.
    pub fn find(&self, file: &str, is_needed: bool) -> Result<Option<PathBuf>> {
        let commit = self.commit.borrow().clone();
        if let Some(commit) = &commit {
            let path = self.cache.snapshot(commit, file);
            if path.is_file() {
                return Ok(Some(path));
            }
            if !is_needed && (self.is_complete.get() || self.cache.is_absent(commit, file)) {
                return Ok(None);
            }
        }
        if self.hub.offline {
            return Ok(None);
        }
        // An unreachable hub is an error even for an optional file, which may say how to pool.
        let revision = commit.as_deref().unwrap_or(self.revision);
        self.receive(file, &self.ask(&Method::HEAD, revision, file)?)
    }

    /// Asks again, a few times, while the hub answers that it is busy.
    fn ask(&self, method: &Method, revision: &str, file: &str) -> Result<Answer> {
        let mut retries = 0;
        loop {
            let answer = self.ask_once(method, revision, file)?;
            let Some(pause) = answer.retry_after(retries) else {
                return Ok(answer);
            };
            if pause.as_secs() > 5 {
                log::warn!(
                    "the Hugging Face hub is busy; waiting {} seconds",
                    pause.as_secs()
                );
            }
            let started = Instant::now();
            while started.elapsed() < pause {
                let waiting = Download {
                    done: 0,
                    total: None,
                };
                if (self.watcher)(waiting).is_break() {
                    return Ok(answer);
                }
                std::thread::sleep(Duration::from_millis(100));
            }
            retries += 1;
        }
    }

    fn ask_once(&self, method: &Method, revision: &str, file: &str) -> Result<Answer> {
        let mut path: Vec<&str> = self.model.split('/').collect();
        path.extend(["resolve", revision]);
        path.extend(file.split('/'));
        Answer::to(method, self.hub, &path).map_err(|reason| {
            Error(format!(
                "cannot reach the Hugging Face hub for {file} of model '{}': {reason}. Check the \
                 network and HF_ENDPOINT, give a folder that holds the model, or set \
                 HF_HUB_OFFLINE=1 to use only the cache",
                self.model
            ))
        })
    }

    /// Why a needed file was not found, unless the model is known to lack it.
    pub fn explain_absence(&self, file: &str) -> Option<Error> {
        let what = match (self.commit.borrow().as_ref(), self.hub.offline) {
            (None, false) => return Some(self.refusal(404, None)),
            (None, true) => String::new(),
            (Some(commit), true) if !self.cache.is_absent(commit, file) => format!("{file} of "),
            (Some(_), _) => return None,
        };
        Some(Error(format!(
            "{what}model '{}' is not in the cache at {}, and HF_HUB_OFFLINE is set. Unset it for \
             one run, or give a folder that holds the model",
            self.model,
            self.hub.cache.display()
        )))
    }

    fn receive(&self, file: &str, answer: &Answer) -> Result<Option<PathBuf>> {
        let stated = answer
            .header("x-repo-commit")
            .filter(|text| is_commit(text));
        let commit = self.commit.borrow().clone().or(stated.map(str::to_owned));
        let unwritable = |error| self.unwritable(&error);
        match (answer.0.status().as_u16(), answer.header("x-error-code")) {
            (200..400, _) => {}
            // A mirror gives no code, and may answer so for a file that it has not fetched yet. So
            // this is not recorded. If it has none of the files, `explain_absence` says so.
            (404, None) => return Ok(None),
            (404, Some("EntryNotFound")) => {
                if let Some(commit) = commit {
                    // A cache that cannot be written to is still of use.
                    self.cache.save_absence(&commit, file).ok();
                    self.pin(commit).ok();
                }
                return Ok(None);
            }
            (status, code) => return Err(self.refusal(status, code)),
        }
        let (Some(commit), Some(etag)) = (commit, answer.etag()) else {
            return Err(Error(format!(
                "the answer for {file} of model '{}' names no commit or ETag, so it is not the \
                 Hugging Face hub's; check HF_ENDPOINT and any proxy",
                self.model
            )));
        };
        if !self.cache.blob(etag).is_file() {
            let bytes = self.download(&commit, file, answer.size())?;
            self.cache.save_blob(etag, bytes).map_err(unwritable)?;
        }
        self.cache.link(&commit, file, etag).map_err(unwritable)?;
        let path = self.cache.snapshot(&commit, file);
        self.pin(commit).map_err(unwritable)?;
        Ok(Some(path))
    }

    fn pin(&self, commit: String) -> io::Result<()> {
        match self.commit.replace(Some(commit.clone())) {
            None => self.cache.save_commit(self.revision, &commit),
            Some(_) => Ok(()),
        }
    }

    fn download(&self, commit: &str, file: &str, size: Option<u64>) -> Result<File> {
        let mut answer = self.ask(&Method::GET, commit, file)?;
        if answer.0.status() != 200 {
            return Err(self.refusal(answer.0.status().as_u16(), answer.header("x-error-code")));
        }
        let unwritable = |error| self.unwritable(&error);
        let interrupted = |reason: &str| {
            Error(format!(
                "the download of {file} of model '{}' was interrupted: {reason}. Run again to retry",
                self.model
            ))
        };
        let mut scratch = self.cache.scratch().map_err(unwritable)?;
        let mut buffer = vec![0; 1 << 18];
        let mut done = 0;
        let total = size.or(answer.size());
        loop {
            if (self.watcher)(Download { done, total }).is_break() {
                return Err(interrupted("it was cancelled"));
            }
            let read = answer.0.read(&mut buffer);
            match read.map_err(|error| interrupted(&root_cause(&error)))? {
                0 => break,
                count => {
                    scratch.write_all(&buffer[..count]).map_err(unwritable)?;
                    done += count as u64;
                }
            }
        }
        match total {
            Some(total) if total != done => {
                Err(interrupted(&format!("{done} of {total} bytes came")))
            }
            _ => Ok(scratch),
        }
    }

    /// Nothing that the server wrote is repeated, since it could echo the token.
    fn refusal(&self, status: u16, code: Option<&str>) -> Error {
        let Self {
            model, revision, ..
        } = self;
        let access = match self.hub.token {
            Some(_) => "check that your token (HF_TOKEN) is valid and may read it",
            None => "set HF_TOKEN to a token that may read it",
        };
        Error(match (status, code) {
            (_, Some("GatedRepo")) => format!(
                "model '{model}' is gated: accept its terms on its page of the Hugging Face hub, \
                 and {access}"
            ),
            (_, Some("RevisionNotFound")) => {
                format!("model '{model}' has no revision '{revision}'; check the name after the @")
            }
            // The hub answers alike for a private model and for none.
            (401 | 404, _) => format!(
                "model '{model}' not found: it is neither a folder nor on the Hugging Face hub. \
                 Check the spelling of owner/name; if it is private, {access}"
            ),
            (403, _) => format!(
                "the Hugging Face hub, or a mirror of it, refuses model '{model}' (HTTP 403). If it \
                 is gated or private, {access}; or else give another model, or a folder"
            ),
            _ => format!(
                "the Hugging Face hub answered HTTP {status} for model '{model}'; try again later, \
                 or give a folder that holds the model"
            ),
        })
    }

    fn unwritable(&self, error: &io::Error) -> Error {
        Error(format!(
            "cannot write model '{}' to {}: {error}; free some space, or point HF_HUB_CACHE elsewhere",
            self.model,
            self.hub.cache.display()
        ))
    }
}
