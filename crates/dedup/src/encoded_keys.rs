//! The values of some columns in Arrow's row format, which compare as bytes.

use datafusion_common::Result;
use sieve_runtime::{Memory, SpillVec};

/// Byte strings that are numbered from 0.
pub(crate) struct EncodedKeys {
    bytes: SpillVec<u8>,
    ends: SpillVec<usize>,
}

impl EncodedKeys {
    pub fn new(memory: &Memory, purpose: &'static str) -> Self {
        Self {
            bytes: memory.vec(purpose),
            ends: memory.vec(purpose),
        }
    }

    /// Adds `key`, and returns its number.
    pub fn push(&mut self, key: &[u8]) -> Result<u32> {
        self.bytes.extend_from_slice(key)?;
        self.ends.push(self.bytes.len())?;
        Ok(self.ends.len() as u32 - 1)
    }

    pub fn get(&self, number: u32) -> &[u8] {
        let start = (number.checked_sub(1)).map_or(0, |before| self.ends[before as usize]);
        &self.bytes[start..self.ends[number as usize]]
    }
}
