//! Tiny models of both kinds, and a hub on loopback that serves them.

pub mod hub;
pub mod models;
