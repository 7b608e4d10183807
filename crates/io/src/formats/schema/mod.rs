//! One schema for files whose own schemas differ, and their batches in it.

mod conform;
mod pandas;
mod unify;

pub(super) use self::conform::is_plain_cast;
pub use self::conform::{conform, is_empty_objects};
pub(super) use self::pandas::{Counter, RangeIndex};
pub use self::unify::common_type;
pub(super) use self::unify::{FileSchema, has_vectors, unify};
