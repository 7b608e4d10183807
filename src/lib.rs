//! Threshold vector search and training-data deduplication as SQL, for DataFusion.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! let ctx = datafusion::prelude::SessionContext::new();
//! datafusion_sieve::register(&ctx)?;
//!
//! ctx.sql("CREATE TABLE docs (id INT, v FLOAT[]) AS VALUES (1, [1, 0]), (2, [9, 1]), (3, [0, 1])")
//!     .await?;
//! let kept = ctx.sql("SELECT id FROM deduplicate(docs, v, 0.95) WHERE keep").await?;
//! assert_eq!(kept.count().await?, 2);
//! # Ok(())
//! # }
//! ```
//!
//! The functions are described in the repository's `docs/reference/sql.md`.

#![forbid(unsafe_code)]
#![warn(missing_docs)]
// The hooks that a cluster's tasks use are left in when there are none.
#![cfg_attr(not(feature = "ballista"), allow(dead_code, unused_imports))]

mod builder;
#[cfg(feature = "cli")]
pub mod cli;
#[cfg(feature = "ballista")]
pub mod cluster;
pub mod job;
mod optimizer;
mod session;
mod statement;
#[cfg(feature = "embed")]
pub mod text;
mod udtf;

use sieve_engine::metric;
use sieve_io::{explain, formats, vector_forms, writers};
use sieve_lance_index as lance_index;
use sieve_operators::{config, measure, packed, physical_plan, resources, spec};

pub use builder::{VectorSearch, Window};
pub use session::{enable_path_tables, extension_planner, register, register_without_planner};
pub use sieve_runtime::{Progress, Stage};
pub use statement::{execute_statement, sql, sql_with_parameters};
