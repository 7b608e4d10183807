//! Lets a path stand wherever a table's name can.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use parking_lot::RwLock;

use super::find::{ReadOptions, is_denied, local_path};
use super::format::{InputFormat, refusal};
use super::open::open_all;
use super::stores::remote_url;

/// Returns whether `name` ends as that of a file, a folder or a dataset does.
fn ends_like_a_path(name: &str) -> bool {
    name.ends_with('/')
        || name.ends_with(".lance")
        || InputFormat::of_name(name).is_some()
        || refusal(name, &[]).is_some()
}

/// Returns whether `path` exists, or is in a folder that may not be entered.
fn may_exist(path: &str) -> bool {
    Path::new(path)
        .metadata()
        .err()
        .is_none_or(|error| is_denied(&error))
}

/// Returns whether `name` may be meant as a path and not as the name of a table.
pub fn is_path(name: &str) -> bool {
    name.contains(['/', '*'])
        || ends_like_a_path(name)
        || (name.contains('.') && Path::new(name).is_file())
}

/// Opens the table at a path or URL, which may be a dataset, a file, a folder or a glob. Returns
/// `None` if `path` is not meant as one.
pub async fn open(state: &SessionState, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
    if !is_path(path) && !may_exist(path) {
        return Ok(None);
    }
    let opened = open_all(state, &[path.to_owned()], &ReadOptions::default()).await?;
    Ok(Some(opened.table))
}

pub struct PathTables(pub Weak<RwLock<SessionState>>);

impl fmt::Debug for PathTables {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("PathTables")
    }
}

#[async_trait]
impl UrlTableFactory for PathTables {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        // Any name is looked up here, that of a table about to be created too. So a bare folder
        // name is not taken for a path, nor is a name such as "km/h" that leads to no file.
        let local = local_path(name);
        let leads_somewhere = || {
            ends_like_a_path(name)
                || remote_url(name).is_some()
                || may_exist(&local)
                || glob::glob(&local).is_ok_and(|mut matches| matches.next().is_some())
        };
        let Some(state) = (self.0.upgrade()).filter(|_| is_path(name) && leads_somewhere()) else {
            return Ok(None);
        };
        let state = state.read().clone();
        open(&state, name).await
    }
}
