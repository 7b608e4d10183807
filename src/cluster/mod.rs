//! Runs statements on an [Apache Ballista](https://datafusion.apache.org/ballista/) cluster.
//!
//! Start one [`Scheduler`] and any number of [`Executor`]s, and [`connect`] a session to them. Its
//! statements are planned as before. The searches, and what can follow them there, then run as
//! Ballista jobs. The repository's `docs/cluster.md` says what runs where.

mod client;
mod codec;
mod environment;
mod opaque;
mod processes;
mod round_trip;
mod schema;
mod shuffle;
mod task_exec;
mod tasks;

pub use client::connect;
pub use processes::{Executor, Scheduler};

use datafusion::common::{Result, plan_datafusion_err};
use url::Url;

/// The most that gRPC can frame. The largest plan is a self-join's, each of whose two stages has a
/// map of about a third of a byte for each row, and a table has at most 2^32 rows.
const MAX_MESSAGE_BYTES: usize = u32::MAX as usize;

/// Where a scheduler listens.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Address {
    host: String,
    port: u16,
}

impl Address {
    /// Reads `host` or `host:port`, with or without `df://` or `http://` before it.
    fn parse(text: &str) -> Result<Self> {
        let rest = (["df://", "http://"].iter()).find_map(|scheme| text.strip_prefix(scheme));
        let url = Url::parse(&format!("df://{}", rest.unwrap_or(text))).ok();
        let url = url.filter(|url| matches!(url.path(), "" | "/") && url.username().is_empty());
        let address = url.and_then(|url| {
            Some(Self {
                host: url.host_str()?.to_owned(),
                port: url.port().unwrap_or(Scheduler::DEFAULT_PORT),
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
