//! The shingles of one text as a hash set, for dropping repeats and for counting what another text shares with it.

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
}

impl Default for ShingleTable {
    fn default() -> Self {
        Self {
            buckets: vec![Bucket::default()],
        }
    }
}

impl ShingleTable {
    /// Makes this the set of `shingles`. It moves the first of each to the front, and returns how many those are.
    pub fn fill(&mut self, kernel: Kernel, shingles: &mut [u64]) -> usize {
        self.buckets.clear();
        self.buckets.resize(shingles.len() + 1, Bucket::default());
        let buckets = &mut self.buckets[..];
        with_isa!(kernel, isa => isa.vectorize(
            #[inline(always)]
            || {
                let mut distinct = 0;
                for at in 0..shingles.len() {
                    let shingle = shingles[at];
                    let found = find(isa, buckets, shingle);
                    buckets[found.bucket].0[found.slot] = shingle;
                    shingles[distinct] = shingle;
                    distinct += usize::from(!found.is_present);
                }
                distinct
            }
        ))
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
                        shared += usize::from(find(isa, buckets, shingle).is_present);
                    }
                    left -= stretch.len();
                }
                shared
            }
        ))
    }
}

/// The slot that holds a shingle, or the one that would.
struct Found {
    bucket: usize,
    slot: usize,
    is_present: bool,
}

#[inline(always)]
fn find(isa: impl Isa, buckets: &[Bucket], shingle: u64) -> Found {
    let mut bucket = ((u128::from(shingle) * buckets.len() as u128) >> 64) as usize;
    loop {
        let equal = isa.equal_to(&buckets[bucket].0, shingle);
        let usable = equal | isa.equal_to(&buckets[bucket].0, 0);
        if usable != 0 {
            return Found {
                bucket,
                slot: usable.trailing_zeros() as usize % 4,
                is_present: equal != 0,
            };
        }
        bucket = (bucket + 1) % buckets.len();
    }
}
