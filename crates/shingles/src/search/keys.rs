//! Brings together the texts that share a key, which is a band of a signature or a shingle of a prefix.

use bytemuck::{Pod, Zeroable};
use datafusion_common::Result;
use sieve_runtime::Resources;

use crate::shuffle::{Loaded, Shuffle, place_of};

/// One key of one text.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Entry {
    /// Its highest 48 bits are well mixed.
    pub key: u64,
    pub text: u32,
    /// The most shingles that the text can share with another, if this is the first key that they have in common.
    pub reach: u32,
}

pub(crate) struct Keys(Shuffle<Entry>);

/// The entries of one part whose keys may be shared, sorted by key.
pub(crate) struct Buckets(Loaded<Entry>);

impl Keys {
    pub fn new(resources: &Resources, entries: usize) -> Result<Self> {
        Shuffle::new(resources, entries).map(Self)
    }

    pub fn parts(&self) -> usize {
        self.0.parts()
    }

    pub fn add(&self, entries: &[Entry]) -> Result<()> {
        self.0
            .add(entries, |entry| place_of(entry.key, self.parts()))
    }

    pub fn buckets(&self, resources: &Resources, part: usize) -> Result<Buckets> {
        let mut loaded = self.0.load(resources, part, |_| true)?;
        drop_most_lone_keys(&mut loaded.records);
        loaded.records.sort_unstable_by_key(|entry| entry.key);
        Ok(Buckets(loaded))
    }
}

impl Buckets {
    /// The entries of each key that has more than one, in no particular order.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut [Entry]> {
        let buckets = self.0.records.chunk_by_mut(|a, b| a.key == b.key);
        buckets.filter(|bucket| bucket.len() > 1)
    }
}

/// Most keys belong to one text, and counting them in a small table is much quicker than sorting them.
fn drop_most_lone_keys(entries: &mut Vec<Entry>) {
    let mut counts = vec![0_u8; (4 * entries.len()).next_power_of_two()];
    let mask = counts.len() - 1;
    let slot = |entry: &Entry| (entry.key >> 16) as usize & mask;
    for entry in entries.iter() {
        counts[slot(entry)] = counts[slot(entry)].saturating_add(1);
    }
    let mut kept = 0;
    for at in 0..entries.len() {
        entries[kept] = entries[at];
        kept += usize::from(counts[slot(&entries[at])] > 1);
    }
    entries.truncate(kept);
}
