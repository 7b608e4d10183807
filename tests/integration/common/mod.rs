//! Shared data, oracles and helpers.

#[cfg(feature = "ballista")]
mod cluster;
mod command;
mod data;
mod oracle;
mod session;

#[cfg(feature = "ballista")]
pub use cluster::*;
pub use command::*;
pub use data::*;
pub use oracle::*;
pub use session::*;
