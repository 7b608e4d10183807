//! The address of a scheduler.

use datafusion::common::{Result, plan_datafusion_err};
use url::Url;

pub(super) const DEFAULT_PORT: u16 = 50050;

/// Where a scheduler listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Reads `host` or `host:port`, with or without `df://` or `http://` before it.
    pub fn parse(text: &str) -> Result<Self> {
        let rest = (["df://", "http://"].iter()).find_map(|scheme| text.strip_prefix(scheme));
        let url = Url::parse(&format!("df://{}", rest.unwrap_or(text))).ok();
        let url = url.filter(|url| matches!(url.path(), "" | "/") && url.username().is_empty());
        let address = url.and_then(|url| {
            Some(Self {
                host: url.host_str()?.to_owned(),
                port: url.port().unwrap_or(DEFAULT_PORT),
            })
        });
        address.ok_or_else(|| {
            plan_datafusion_err!(
                "'{text}' is no scheduler's address; write one such as df://localhost:50050"
            )
        })
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
