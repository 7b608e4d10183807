//! Lets a path stand wherever a table's name can.

use std::fmt;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use parking_lot::RwLock;

pub(crate) struct PathTables(pub Weak<RwLock<SessionState>>);

impl fmt::Debug for PathTables {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("PathTables")
    }
}

#[async_trait]
impl UrlTableFactory for PathTables {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        // Any name is looked up here, that of a table about to be created too. So a bare folder
        // name is not taken for a path.
        let Some(state) = self.0.upgrade().filter(|_| super::is_path(name)) else {
            return Ok(None);
        };
        let state = state.read().clone();
        super::open(&state, name).await
    }
}
