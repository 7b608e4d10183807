//! Keeps loaded tables between statements.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Bounds the cache when the memory pool has no limit. Values in use may exceed it.
const MAX_ENTRIES: usize = 32;

/// Least recently used first.
#[derive(Debug, Default)]
pub struct Cache(Mutex<Vec<Entry>>);

#[derive(Debug)]
struct Entry {
    name: String,
    /// `None` for what only one statement can use.
    version: Option<String>,
    value: Arc<dyn Any + Send + Sync>,
    used_since_sweep: bool,
}

impl Cache {
    /// The value for this version of `name`. Any other version of it is forgotten. With no version,
    /// it lasts only until [`Cache::sweep`] finds it unused.
    pub fn get_or_insert<T: Any + Send + Sync>(
        &self,
        name: String,
        version: Option<String>,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let mut entries = self.0.lock();
        let known = entries.iter().position(|entry| entry.name == name);
        let value = (known.map(|at| entries.remove(at)))
            .filter(|entry| entry.version == version)
            .and_then(|entry| entry.value.downcast().ok())
            .unwrap_or_else(|| Arc::new(make()));
        while known.is_none() && entries.len() >= MAX_ENTRIES && evict_idle(&mut entries) {}
        entries.push(Entry {
            name,
            version,
            value: Arc::<T>::clone(&value),
            used_since_sweep: true,
        });
        value
    }

    /// Drops the oldest value that nothing else holds, if there is one.
    pub fn evict_idle(&self) -> bool {
        evict_idle(&mut self.0.lock())
    }

    /// Drops the values with no version that nothing has held since the sweep before.
    pub fn sweep(&self) {
        self.0.lock().retain_mut(|entry| {
            let is_held = !entry.is_idle();
            let was_used = std::mem::replace(&mut entry.used_since_sweep, is_held);
            entry.version.is_some() || is_held || was_used
        });
    }
}

fn evict_idle(entries: &mut Vec<Entry>) -> bool {
    let idle = entries.iter().position(Entry::is_idle);
    idle.map(|at| entries.remove(at)).is_some()
}

impl Entry {
    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.value) == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_of_many_shards_finds_them_all_again_and_the_bound_then_returns() {
        let cache = Cache::default();
        let insert = |shard: usize, round: usize| {
            cache.get_or_insert(shard.to_string(), Some(String::new()), || round)
        };
        for round in 0..2 {
            let held: Vec<_> = (0..2 * MAX_ENTRIES).map(|at| insert(at, round)).collect();
            assert!(held.iter().all(|made_in| **made_in == 0));
        }
        insert(usize::MAX, 2);
        assert_eq!(cache.0.lock().len(), MAX_ENTRIES);
    }

    #[test]
    fn a_sweep_drops_only_one_statements_values_after_a_whole_idle_interval() {
        let cache = Cache::default();
        let insert = |name: &str, version| cache.get_or_insert(name.to_owned(), version, || ());
        let held = insert("held", None);
        let values = [
            Arc::downgrade(&insert("table", Some("1".to_owned()))),
            Arc::downgrade(&held),
            Arc::downgrade(&insert("finished", None)),
        ];
        let survivors = || {
            cache.sweep();
            values.each_ref().map(|value| value.strong_count() > 0)
        };
        assert_eq!(survivors(), [true, true, true]);
        assert_eq!(survivors(), [true, true, false]);
        drop(held);
        assert_eq!(survivors(), [true, true, false]);
        assert_eq!(survivors(), [true, false, false]);
    }
}
