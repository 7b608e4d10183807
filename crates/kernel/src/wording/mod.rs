//! The hashes by which texts are compared: of words, of shingles, and of a whole set of shingles.
//!
//! ```text
//!  bytes ─▶ word hashes ─▶ shingle hashes ─▶ ShingleTable (exact overlap)
//!                                         └▶ Signature (MinHash)
//! ```

mod repeats;
mod signature;
mod table;
#[cfg(test)]
mod tests;
mod words;

pub use repeats::RepeatFinder;
pub use signature::{SIGNATURE_VALUES, Signature};
pub use table::ShingleTable;
pub use words::WordHasher;

use crate::Kernel;

/// The most words in a shingle.
pub const MAX_NGRAM: usize = 64;

/// Each place in a shingle has a factor of its own, so that the same words in another order have another sum.
const PLACE_FACTORS: [u64; MAX_NGRAM] = odd_numbers(1);

/// A one-to-one function in which every bit of the result depends on every bit of `value`. It is SplitMix64's.
#[inline(always)]
pub const fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// Odd numbers that look random, and are the same for the same `seed`.
const fn odd_numbers<const N: usize>(seed: u64) -> [u64; N] {
    let mut numbers = [0; N];
    let mut at = 0;
    while at < N {
        numbers[at] = mix(mix(seed).wrapping_add(at as u64)) | 1;
        at += 1;
    }
    numbers
}

impl Kernel {
    /// Appends the hash of each run of `ngram` of `words`. Fewer words than that, unless there are none, are one shingle.
    /// No hash is zero.
    pub fn hash_shingles(self, words: &[u64], ngram: usize, shingles: &mut Vec<u64>) {
        /// So many sums stay in the fastest cache while each place is added to them.
        const STRETCH: usize = 512;
        assert!((1..=MAX_NGRAM).contains(&ngram));
        if words.is_empty() {
            return;
        }
        let factors = &PLACE_FACTORS[..ngram.min(words.len())];
        let start = shingles.len();
        shingles.resize(start + words.len() + 1 - factors.len(), 0);
        self.vectorize(
            #[inline(always)]
            || {
                for (stretch, sums) in shingles[start..].chunks_mut(STRETCH).enumerate() {
                    for (place, &factor) in factors.iter().enumerate() {
                        for (sum, &word) in sums.iter_mut().zip(&words[stretch * STRETCH + place..])
                        {
                            *sum = sum.wrapping_add(word.wrapping_mul(factor));
                        }
                    }
                    for sum in sums {
                        *sum = mix(*sum).max(1);
                    }
                }
            },
        );
    }
}
