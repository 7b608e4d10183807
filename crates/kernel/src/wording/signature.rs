//! MinHash signatures. Two sets agree in each value with a probability that is their Jaccard similarity.
//!
//! A shingle's hash picks one value and competes for it alone, which is one-permutation hashing. A value that no shingle
//! picked is then the least of a hash function of its own over all the shingles, as in plain MinHash. So a long text
//! costs one step for each shingle, and the values of a short one are still independent, as they would not be if empty
//! ones were copied from their neighbours.

use super::odd_numbers;
use crate::Kernel;

/// The length of a signature.
pub const SIGNATURE_VALUES: usize = 256;

pub type Signature = [u32; SIGNATURE_VALUES];

const FACTORS: [u64; SIGNATURE_VALUES] = odd_numbers(2);
/// So many empty values are filled in one pass over the shingles.
const LANES: usize = 32;

impl Kernel {
    /// The signature of a set of shingle hashes. Its values are minima, so hash them before taking any of their bits.
    pub fn signature(self, shingles: &[u64]) -> Signature {
        self.vectorize(
            #[inline(always)]
            || {
                let mut values = [u32::MAX; SIGNATURE_VALUES];
                for &shingle in shingles {
                    let value = &mut values[shingle as usize % SIGNATURE_VALUES];
                    *value = (*value).min((shingle >> 32) as u32);
                }
                fill_empty(&mut values, shingles);
                values
            },
        )
    }
}

#[inline(always)]
fn fill_empty(values: &mut Signature, shingles: &[u64]) {
    let mut empty = [0_u8; SIGNATURE_VALUES];
    let mut factors = [0_u32; SIGNATURE_VALUES];
    let mut count = 0;
    for (at, &value) in values.iter().enumerate() {
        empty[count % SIGNATURE_VALUES] = at as u8;
        factors[count % SIGNATURE_VALUES] = FACTORS[at] as u32;
        count += usize::from(value == u32::MAX);
    }
    for (places, factors) in empty[..count]
        .chunks(LANES)
        .zip(factors.as_chunks::<LANES>().0)
    {
        let mut least = [u32::MAX; LANES];
        for &shingle in shingles {
            let bits = (shingle >> 8) as u32 | 1;
            for lane in 0..LANES {
                least[lane] = least[lane].min(bits.wrapping_mul(factors[lane]));
            }
        }
        for (&place, value) in places.iter().zip(least) {
            values[usize::from(place)] = value;
        }
    }
}
