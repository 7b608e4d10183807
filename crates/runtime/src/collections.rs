//! A vector and a hash map that charge themselves to the pool, and go on in scratch files when it has no room.

use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::{Deref, DerefMut};

use datafusion_common::Result;
use sieve_kernel::{Movable, Slab};

use crate::{Memory, Reservation};

/// A vector of values that need no drop. Growing fails only if the scratch disk does.
#[derive(Debug)]
pub struct SpillVec<T> {
    values: Slab<T>,
    memory: Reservation,
}

impl Memory {
    /// An empty vector. `purpose` completes "not enough memory for ...".
    pub fn vec<T>(&self, purpose: &'static str) -> SpillVec<T> {
        SpillVec {
            values: Slab::default(),
            memory: self.reservation(purpose),
        }
    }

    /// A vector of `values`.
    pub fn collect<T>(
        &self,
        purpose: &'static str,
        values: impl IntoIterator<Item = T>,
    ) -> Result<SpillVec<T>> {
        let mut all = self.vec(purpose);
        all.extend(values)?;
        Ok(all)
    }

    /// A vector of `count` copies of `value`.
    pub fn repeat<T: Copy>(
        &self,
        purpose: &'static str,
        value: T,
        count: usize,
    ) -> Result<SpillVec<T>> {
        self.collect(purpose, std::iter::repeat_n(value, count))
    }

    /// An empty hash map.
    pub fn map<K, V>(&self, purpose: &'static str) -> SpillMap<K, V> {
        SpillMap {
            slots: self.vec(purpose),
            length: 0,
            hasher: RandomState::new(),
            purpose,
        }
    }
}

impl<T> SpillVec<T> {
    /// Makes room for `more` values.
    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        if more <= self.values.capacity() - self.len() {
            return Ok(());
        }
        self.reallocate(self.len() + more.max(self.len()))
    }

    #[cold]
    fn reallocate(&mut self, capacity: usize) -> Result<()> {
        let old_bytes = self.values.heap_bytes();
        self.values.move_into(self.memory.slab(capacity)?);
        self.memory.shrink(old_bytes);
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, value: T) -> Result<()> {
        self.reserve(1)?;
        self.values.push(value);
        Ok(())
    }

    pub fn extend(&mut self, values: impl IntoIterator<Item = T>) -> Result<()> {
        let mut values = values.into_iter();
        self.reserve(values.size_hint().0)?;
        values.try_for_each(|value| self.push(value))
    }
}

impl<T: Copy> SpillVec<T> {
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result<()> {
        self.reserve(values.len())?;
        self.values.extend_from_slice(values);
        Ok(())
    }

    /// Adds copies of `value` until there are `length` values.
    pub fn pad(&mut self, length: usize, value: T) -> Result<()> {
        self.extend(std::iter::repeat_n(
            value,
            length.saturating_sub(self.len()),
        ))
    }

    /// Keeps the values that are `wanted`, and asks about them in order.
    pub fn retain(&mut self, mut wanted: impl FnMut(&T) -> bool) {
        let mut kept = 0;
        for at in 0..self.len() {
            if wanted(&self[at]) {
                self[kept] = self[at];
                kept += 1;
            }
        }
        self.values.truncate(kept);
    }
}

impl<T> Deref for SpillVec<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.values
    }
}

impl<T> DerefMut for SpillVec<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.values
    }
}

/// A hash map of plain keys and values, with linear probing.
#[derive(Debug)]
pub struct SpillMap<K, V> {
    /// At least a quarter of them are empty.
    slots: SpillVec<Option<(K, V)>>,
    length: usize,
    hasher: RandomState,
    purpose: &'static str,
}

impl<K: Copy + Eq + Hash, V: Copy> SpillMap<K, V> {
    /// The slot that has `key`, or the empty one where it belongs. There must be a slot.
    #[inline]
    fn slot(&self, key: &K) -> usize {
        // The high bits choose, so that keys keep their order when the map grows, and it is rewritten from end to end.
        let count = self.slots.len();
        let mut at = ((u128::from(self.hasher.hash_one(key)) * count as u128) >> 64) as usize;
        while self.slots[at].is_some_and(|(own, _)| own != *key) {
            at = if at + 1 == count { 0 } else { at + 1 };
        }
        at
    }

    pub fn get(&self, key: &K) -> Option<V> {
        if self.length == 0 {
            return None;
        }
        self.slots[self.slot(key)].map(|(_, value)| value)
    }

    /// Makes room for `more` keys.
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        let needed = (self.length + more).div_ceil(3) * 4;
        if needed > self.slots.len() {
            let count = needed.max(2 * self.slots.len());
            let empty = (self.slots.memory.memory()).repeat(self.purpose, None, count)?;
            let old = std::mem::replace(&mut self.slots, empty);
            for &(key, value) in old.iter().flatten() {
                let at = self.slot(&key);
                self.slots[at] = Some((key, value));
            }
        }
        Ok(())
    }

    /// Sets the value of `key`, in place of any that it had.
    pub fn insert(&mut self, key: K, value: V) -> Result<()> {
        self.reserve(1)?;
        let at = self.slot(&key);
        self.length += usize::from(self.slots[at].is_none());
        self.slots[at] = Some((key, value));
        Ok(())
    }

    /// The entries, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> {
        self.slots.iter().flatten().copied()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, DictionaryArray, RecordBatch, StringViewArray};
    use arrow::datatypes::Int8Type;
    use datafusion_execution::config::SessionConfig;
    use datafusion_execution::runtime_env::RuntimeEnvBuilder;

    use crate::{Memory, Resources};

    const LIMIT: usize = 60_000;

    fn small_memory() -> Memory {
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(LIMIT, 1.0);
        Resources::new(&SessionConfig::new(), &runtime.build_arc().unwrap()).memory
    }

    #[test]
    fn vectors_and_maps_outgrow_the_pool_and_leave_a_third_of_it() {
        let memory = small_memory();
        let mut odd = memory.vec("odd");
        let mut even = memory.vec("even");
        let mut map = memory.map("map");
        let mut expected = HashMap::new();
        for at in 0..200_000_u64 {
            odd.push(2 * at + 1).unwrap();
            even.push((2 * at) as u32).unwrap();
            map.insert(at * at % 50_021, at).unwrap();
            expected.insert(at * at % 50_021, at);
            assert!(memory.free() >= LIMIT / 3);
            assert!(at != 100 || memory.free() < LIMIT);
        }
        assert!(odd.iter().copied().eq((1..400_000).step_by(2)));
        even.retain(|value| value % 3 == 0);
        assert!(even.iter().copied().eq((0..400_000).step_by(6)));
        assert_eq!(HashMap::from_iter(map.iter()), expected);
        assert!((0..50_021).all(|key| map.get(&key) == expected.get(&key).copied()));
        assert_eq!(memory.free(), LIMIT);
    }

    #[test]
    fn a_slice_of_a_batch_is_the_same_from_a_scratch_file() {
        let text = |at: usize| (!at.is_multiple_of(7)).then(|| format!("{at:40}"));
        let texts: ArrayRef = Arc::new(StringViewArray::from_iter((0..9000).map(text)));
        let kinds = (0..9000).map(|at| ["a", "b", "c"][at % 3]);
        let kinds: ArrayRef = Arc::new(DictionaryArray::<Int8Type>::from_iter(kinds));
        let batch = RecordBatch::try_from_iter([("text", texts), ("kind", kinds)]).unwrap();
        let memory = small_memory();
        let charge = memory.reservation("columns");
        let slice = batch.slice(11, 8000);
        assert_eq!(charge.held_batch(&slice).unwrap(), slice);
        assert_eq!(memory.free(), LIMIT);
    }
}
