//! The keys of the exact method, which is the prefix filter.
//!
//! Put all shingles in one order. If two sets have much in common, the first shingle that they share comes early in both,
//! so only a *prefix* of each need be a key. The shingles after it bound what they can share. Any order gives the same
//! pairs, but with the rarest first, boilerplate is in few prefixes, and where it is, the bound rules the pair out.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_kernel::mix;
use sieve_runtime::{Reservation, Resources, SpillVec};

use super::keys::{Entry, Keys};
use super::screen::{Bits, Kind, Screen, parities};
use crate::shuffle::{place_of, working_bytes};
use crate::texts::Texts;

const PURPOSE: &str = "ordering the shingles of the texts";
/// The low bits of a shingle that its key leaves out, so that its count fits beside it while it is sorted.
const COUNT_BITS: u32 = 16;

/// The screen that loses no pair.
pub(crate) async fn exact_screen(resources: &Resources, texts: &Arc<Texts>) -> Result<Screen> {
    resources
        .progress
        .begin("sketching texts", Some(texts.len()));
    let mut screen = Screen::new(resources, Kind::Parities, texts.len())?;
    let sketch = |batch: &mut Vec<(u32, Bits)>, text, shingles: &[u64]| {
        batch.push((text, parities(shingles)));
    };
    let mut batches = texts.scan(
        resources,
        &Vec::from_iter(0..texts.len() as u32),
        sketch,
        Ok,
    );
    while let Some(bits) = batches.try_next().await? {
        screen.set(bits);
    }
    Ok(screen)
}

/// Keys for the ascending texts `members`, such that a query and a target among them that reach `tau` share one.
pub(crate) async fn prefix_keys(
    resources: &Resources,
    texts: &Arc<Texts>,
    members: &[u32],
    tau: f64,
) -> Result<Arc<Keys>> {
    let first_target = members.partition_point(|&text| text < texts.targets.start);
    let (only_queries, targets) = members.split_at(first_target);
    // Under containment any shingle of a query may be the one that is shared, so it has no prefix.
    let is_containment = texts.sets.measure.is_containment();
    let counted = if is_containment {
        [
            &sample(texts, only_queries, texts.total_size(targets)),
            targets,
        ]
        .concat()
    } else {
        members.to_vec()
    };
    let counts = Counts::of(resources, texts, &counted).await?;
    resources
        .progress
        .begin("indexing texts", Some(members.len()));
    let prefix_entries =
        |members: &[u32]| (texts.total_size(members) as f64 * (1.0 - tau)) as usize + members.len();
    let query_entries = if is_containment {
        texts.total_size(only_queries)
    } else {
        prefix_entries(only_queries)
    };
    let filter_keys = if only_queries.is_empty() {
        0
    } else {
        prefix_entries(targets)
    };
    let indexer = Arc::new(Indexer {
        texts: Arc::clone(texts),
        tau,
        counts,
        target_keys: KeyFilter::new(resources, filter_keys)?,
    });
    let keys = Arc::new(Keys::new(
        resources,
        prefix_entries(targets) + query_entries,
    )?);
    for side in [targets, only_queries] {
        let indexer = Arc::clone(&indexer);
        let keys = Arc::clone(&keys);
        let add =
            move |batch: &mut Batch, text, shingles: &[u64]| indexer.add(batch, text, shingles);
        let store = move |batch: Batch| keys.add(&batch.entries);
        texts
            .scan(resources, side, add, store)
            .try_collect::<()>()
            .await?;
    }
    Ok(keys)
}

/// Enough of `queries`, evenly spaced, to show which of the targets' shingles are common among them.
fn sample(texts: &Texts, queries: &[u32], target_shingles: usize) -> Vec<u32> {
    let step = texts.total_size(queries) / (target_shingles + (1 << 20)) + 1;
    queries.iter().copied().step_by(step).collect()
}

struct Indexer {
    texts: Arc<Texts>,
    tau: f64,
    counts: Counts,
    /// When the queries are not the targets, most of their keys are of no use, and this drops them before they are stored.
    target_keys: KeyFilter,
}

#[derive(Default)]
struct Batch {
    entries: Vec<Entry>,
    ordered: Vec<u64>,
}

impl Indexer {
    fn add(&self, batch: &mut Batch, text: u32, shingles: &[u64]) {
        let size = shingles.len() as u32;
        let salt = self.texts.salt(text);
        let is_target = self.texts.targets.contains(&text);
        let entry = |shingle: u64, reach: u32| Entry {
            key: shingle << COUNT_BITS ^ salt,
            text,
            reach,
        };
        let is_of_use = |entry: &Entry| self.target_keys.may_hold(entry.key);
        if !is_target && self.texts.sets.measure.is_containment() {
            let all = shingles
                .iter()
                .map(|shingle| entry(shingle >> COUNT_BITS, size));
            batch.entries.extend(all.filter(is_of_use));
            return;
        }
        // Under either measure, a set scores best with one that holds just its shingles from some place on.
        let can_match = |reach: &u32| f64::from(*reach) / f64::from(size) >= self.tau;
        let length = (1..=size).rev().take_while(can_match).count();
        let ordered = &mut batch.ordered;
        ordered.clear();
        ordered.extend(shingles.iter().map(|&shingle| self.counts.rank(shingle)));
        if length < ordered.len() {
            ordered.select_nth_unstable(length);
        }
        ordered[..length].sort_unstable();
        let prefix =
            (ordered[..length].iter().zip(0..)).map(|(&rank, place)| entry(rank, size - place));
        if !is_target {
            batch.entries.extend(prefix.filter(is_of_use));
        } else if self.texts.is_self_join() {
            batch.entries.extend(prefix);
        } else {
            (batch.entries).extend(prefix.inspect(|entry| self.target_keys.insert(entry.key)));
        }
    }
}

/// About how many texts have each shingle. Shingles share counters, and threads may lose each other's counts, but neither
/// changes which pairs are found.
struct Counts {
    counters: Arc<SpillVec<AtomicU16>>,
}

impl Counts {
    async fn of(resources: &Resources, texts: &Arc<Texts>, members: &[u32]) -> Result<Self> {
        resources
            .progress
            .begin("counting shingles", Some(members.len()));
        let most = (working_bytes(resources) / size_of::<u16>()).max(4 * members.len());
        let length = texts.total_size(members).min(most) + 1;
        let counters = (0..length).map(|_| AtomicU16::new(0));
        let counters = Arc::new(resources.memory.collect(PURPOSE, counters)?);
        let shared = Arc::clone(&counters);
        let count = move |(): &mut (), _, shingles: &[u64]| {
            for &shingle in shingles {
                let counter = &shared[place_of(shingle, length)];
                counter.store(counter.load(Relaxed).saturating_add(1), Relaxed);
            }
        };
        texts
            .scan(resources, members, count, Ok)
            .try_collect::<()>()
            .await?;
        Ok(Self { counters })
    }

    /// A number by which the rarest shingles come first. Its low bits are the shingle's high ones.
    #[inline]
    fn rank(&self, shingle: u64) -> u64 {
        let count = self.counters[place_of(shingle, self.counters.len())].load(Relaxed);
        u64::from(count) << (u64::BITS - COUNT_BITS) | shingle >> COUNT_BITS
    }
}

/// A Bloom filter that has all the bits of a key in one word.
struct KeyFilter {
    words: Vec<AtomicU64>,
    _memory: Reservation,
}

/// Words with three bits set. Looking one up is quicker than making it, and every shingle of a table may be tested.
static PATTERNS: [u64; 1024] = {
    let mut patterns = [0; 1024];
    let mut at = 0;
    while at < patterns.len() {
        let hash = mix(at as u64 + 1);
        patterns[at] = 1 << (hash % 64) | 1 << ((hash >> 6) % 64) | 1 << ((hash >> 12) % 64);
        at += 1;
    }
    patterns
};

impl KeyFilter {
    fn new(resources: &Resources, keys: usize) -> Result<Self> {
        /// With so many keys in a word, about one in a hundred others passes.
        const KEYS_PER_WORD: usize = 4;
        let length = (keys / KEYS_PER_WORD).min(working_bytes(resources) / size_of::<u64>()) + 1;
        Ok(Self {
            _memory: resources
                .memory
                .reserve(PURPOSE, length * size_of::<u64>())?,
            words: (0..length).map(|_| AtomicU64::new(0)).collect(),
        })
    }

    #[inline]
    fn locate(&self, key: u64) -> (&AtomicU64, u64) {
        let bits = PATTERNS[(key >> COUNT_BITS) as usize % PATTERNS.len()];
        (&self.words[place_of(key, self.words.len())], bits)
    }

    fn insert(&self, key: u64) {
        let (word, bits) = self.locate(key);
        word.fetch_or(bits, Relaxed);
    }

    #[inline]
    fn may_hold(&self, key: u64) -> bool {
        let (word, bits) = self.locate(key);
        word.load(Relaxed) & bits == bits
    }
}
