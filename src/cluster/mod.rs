//! Runs statements on an [Apache Ballista](https://datafusion.apache.org/ballista/) cluster.
//!
//! Start one [`Scheduler`] and any number of [`Executor`]s, and [`connect`] a session to them. Its
//! statements are planned as before. The searches, and what can follow them there, then run as
//! Ballista jobs. The repository's `docs/reference/cluster.md` says what runs where.

mod address;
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
pub(crate) use client::end_dropped_jobs;
pub use processes::{Executor, Scheduler};

use self::address::Address;

/// The most that gRPC can frame. The largest plan is that of a shard to write, which may have a mark for each row.
const MAX_MESSAGE_BYTES: usize = u32::MAX as usize;
