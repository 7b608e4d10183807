//! The shingles of one text as a hash set, for counting what another text shares with it.

use crate::{Isa, Kernel, with_isa};

/// One comparison tests a whole bucket. It fills from its start, and zero is an empty slot.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
struct Bucket([u64; 4]);

/// A set of shingle hashes, none of which may be zero.
///
/// It has a bucket for each shingle, so a full one, which sends a search on to the next, is rare enough to be predicted.
#[derive(Debug)]
pub struct ShingleTable {
    buckets: Vec<Bucket>,
    /// How many slots of each bucket are in use.
    lengths: Vec<u8>,
}

impl Default for ShingleTable {
    fn default() -> Self {
        Self {
            buckets: vec![Bucket::default()],
            lengths: vec![0],
        }
    }
}

impl ShingleTable {
    /// Makes this the set of `shingles`, which must be distinct.
    pub fn fill(&mut self, shingles: &[u64]) {
        /// Beyond this many buckets memory counts for more than speed, so the table may be half full.
        const MANY_BUCKETS: usize = 1 << 17;
        let count = shingles.len().min(MANY_BUCKETS).max(shingles.len() / 2) + 1;
        self.buckets.clear();
        self.buckets.shrink_to(count.max(MANY_BUCKETS));
        self.buckets.resize(count, Bucket::default());
        self.lengths.clear();
        self.lengths.resize(count, 0);
        let buckets = &mut self.buckets[..count];
        let lengths = &mut self.lengths[..count];
        for &shingle in shingles {
            let mut bucket = home(shingle, count);
            while lengths[bucket] >= 4 {
                bucket = (bucket + 1) % count;
            }
            buckets[bucket].0[usize::from(lengths[bucket])] = shingle;
            lengths[bucket] += 1;
        }
    }

    /// How many of `shingles` are in the set. Once it cannot reach `least`, it may return any number below that.
    pub fn overlap(&self, kernel: Kernel, shingles: &[u64], least: usize) -> usize {
        let buckets = &self.buckets[..];
        with_isa!(kernel, isa => isa.vectorize(
            #[inline(always)]
            || {
                let mut shared = 0;
                let mut left = shingles.len();
                for stretch in shingles.chunks(64) {
                    if shared + left < least {
                        break;
                    }
                    for &shingle in stretch {
                        shared += usize::from(holds(isa, buckets, shingle));
                    }
                    left -= stretch.len();
                }
                shared
            }
        ))
    }
}

/// The first of `count` buckets in which `shingle` is looked for.
#[inline(always)]
fn home(shingle: u64, count: usize) -> usize {
    ((u128::from(shingle) * count as u128) >> 64) as usize
}

#[inline(always)]
fn holds(isa: impl Isa, buckets: &[Bucket], shingle: u64) -> bool {
    let mut bucket = home(shingle, buckets.len());
    loop {
        let slots = &buckets[bucket].0;
        let is_here = isa.equal_to(slots, shingle) != 0;
        if slots[3] == 0 || is_here {
            return is_here;
        }
        bucket = (bucket + 1) % buckets.len();
    }
}
