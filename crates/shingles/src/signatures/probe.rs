//! Holds the bands of a few rows, and tells from another row's stored signature whether it may match one of them.
//!
//! The bands and the screen are those of the search itself, on a byte of each value. Values that agree have bytes that
//! agree, so every pair that the search's bands would propose passes here too, and the two losses do not add up.

use datafusion_common::Result;
use sieve_runtime::{Reservation, Resources};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::search::bands::Bands;
use crate::search::screen::Bits;

/// With this many bits for each key, the filter lets through about 3% of the keys that no row has.
const FILTER_BITS: usize = 32;
/// When more rows than this share a band, as boilerplate makes them, it is quicker to read a text than to screen them all.
const MOST_SCREENED: usize = 256;

pub struct Probe {
    bands: Bands,
    /// Each entry has 32 bits of a band's hash above the number of its row. They end up sorted.
    entries: Vec<u64>,
    /// The hash of each band sets one bit.
    filter: Vec<u64>,
    screens: Vec<Bits>,
    _memory: Reservation,
}

impl Probe {
    /// Makes room for `rows` rows.
    pub(super) fn new(resources: &Resources, bands: Bands, rows: usize) -> Result<Self> {
        let entries = rows * bands.count;
        let words = (entries * FILTER_BITS / 64).next_power_of_two();
        let bytes = (entries + words) * size_of::<u64>() + rows * size_of::<Bits>();
        Ok(Self {
            _memory: (resources.memory).reserve("the signatures of the new rows", bytes)?,
            bands,
            entries: Vec::with_capacity(entries),
            filter: vec![0; words],
            screens: Vec::with_capacity(rows),
        })
    }

    pub(super) fn add(&mut self, signature: &[u8]) {
        let row = self.screens.len() as u64;
        self.screens.push(screen_bits(signature));
        for hash in band_hashes(self.bands, signature) {
            let (word, bit) = self.place_in_filter(hash);
            self.filter[word] |= bit;
            self.entries.push(hash >> 32 << 32 | row);
        }
    }

    pub(super) fn finish(mut self) -> Self {
        self.entries.sort_unstable();
        self
    }

    #[inline]
    fn place_in_filter(&self, hash: u64) -> (usize, u64) {
        let word = (hash >> 6) as usize & (self.filter.len() - 1);
        (word, 1 << (hash % 64))
    }

    /// Whether the row with this `signature` must be read.
    pub fn may_match(&self, signature: &[u8]) -> bool {
        band_hashes(self.bands, signature).any(|hash| {
            let (word, bit) = self.place_in_filter(hash);
            self.filter[word] & bit != 0 && self.has_near_row(hash >> 32, signature)
        })
    }

    /// Whether a row that has the band `key` passes the screen.
    fn has_near_row(&self, key: u64, signature: &[u8]) -> bool {
        let later = &self.entries[self.entries.partition_point(|entry| entry >> 32 < key)..];
        let has_key = |entry: &&u64| **entry >> 32 == key;
        if later.get(MOST_SCREENED).filter(has_key).is_some() {
            return true;
        }
        let bits = screen_bits(signature);
        later.iter().take_while(has_key).any(|&entry| {
            let words = self.screens[entry as u32 as usize].iter().zip(bits);
            let differing: u32 = words.map(|(a, b)| (a ^ b).count_ones()).sum();
            differing <= self.bands.most_differing
        })
    }
}

#[inline]
fn band_hashes(bands: Bands, signature: &[u8]) -> impl Iterator<Item = u64> {
    let numbered = signature
        .chunks_exact(bands.width)
        .zip(0..bands.count as u64);
    numbered.map(|(band, number)| xxh3_64_with_seed(band, number))
}

/// Gathers the highest bit of each byte.
fn screen_bits(signature: &[u8]) -> Bits {
    let mut bits = Bits::default();
    for (at, &bytes) in signature.as_chunks::<8>().0.iter().enumerate() {
        bits[at / 8] |= (u64::from_le_bytes(bytes) & 0x8080_8080_8080_8080) >> (at % 8);
    }
    bits
}
