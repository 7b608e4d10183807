//! Drops the repeats from a text's shingles, without a branch that depends on them.
//!
//! Every shingle writes its index to the slot that its hash picks, and then reads the slot back. The last to write is kept,
//! and any other that equals it is a repeat. The few that lost the slot to a different shingle go round again with another
//! hash. No slot is read before it is written, so the table is never cleared.

use super::mix;

/// So many slots for each shingle leave about one in ten for the next round.
const SLOTS_PER_SHINGLE: usize = 8;
/// A text with more shingles than this is sorted instead, which takes no scratch space.
const MOST_SHINGLES: usize = 1 << 17;

/// Scratch space for one text after another.
#[derive(Debug, Default)]
pub struct RepeatFinder {
    slots: Vec<u32>,
    unsettled: Vec<u64>,
    later: Vec<u64>,
}

impl RepeatFinder {
    /// Moves one of each of `shingles` to the front, and returns how many those are.
    pub fn distinct(&mut self, shingles: &mut [u64]) -> usize {
        if shingles.len() > MOST_SHINGLES {
            return distinct_by_sorting(shingles);
        }
        shingles.clone_into(&mut self.unsettled);
        let mut distinct = 0;
        let mut factor = 1;
        while !self.unsettled.is_empty() {
            distinct += self.settle(factor, &mut shingles[distinct..]);
            std::mem::swap(&mut self.unsettled, &mut self.later);
            factor = mix(factor) | 1;
        }
        distinct
    }

    /// One round. It returns how many shingles it put in `kept`.
    fn settle(&mut self, factor: u64, kept: &mut [u64]) -> usize {
        let shingles = &self.unsettled[..];
        let wanted = SLOTS_PER_SHINGLE * shingles.len();
        let shift = u64::BITS - wanted.ilog2();
        if self.slots.len() < wanted {
            self.slots.resize(wanted, 0);
        }
        let slots = &mut self.slots[..];
        let slot = |shingle: u64| (shingle.wrapping_mul(factor) >> shift) as usize;
        for (at, &shingle) in shingles.iter().enumerate() {
            slots[slot(shingle)] = at as u32;
        }
        self.later.resize(shingles.len(), 0);
        let later = &mut self.later[..shingles.len()];
        let mut kept_count = 0;
        let mut later_count = 0;
        for (at, &shingle) in shingles.iter().enumerate() {
            let winner = slots[slot(shingle)] as usize;
            kept[kept_count] = shingle;
            kept_count += usize::from(winner == at);
            later[later_count] = shingle;
            later_count += usize::from(shingles[winner] != shingle);
        }
        self.later.truncate(later_count);
        kept_count
    }
}

fn distinct_by_sorting(shingles: &mut [u64]) -> usize {
    shingles.sort_unstable();
    let mut distinct = 0;
    for at in 0..shingles.len() {
        if distinct == 0 || shingles[at] != shingles[distinct - 1] {
            shingles[distinct] = shingles[at];
            distinct += 1;
        }
    }
    distinct
}
