//! Shared data, oracles and helpers.

mod command;
mod data;
mod oracle;
mod session;

pub use command::*;
pub use data::*;
pub use oracle::*;
pub use session::*;
