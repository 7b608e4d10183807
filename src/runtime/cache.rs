//! Keeps loaded tables between statements.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Bounds the cache when the memory pool has no limit.
const MAX_ENTRIES: usize = 32;

/// Least recently used first.
#[derive(Debug, Default)]
pub(crate) struct Cache(Mutex<Vec<Entry>>);

#[derive(Debug)]
struct Entry {
    name: String,
    version: String,
    value: Arc<dyn Any + Send + Sync>,
}

impl Cache {
    /// The value for this version of `name`. Any other version of it is forgotten.
    pub fn get_or_insert<T: Any + Send + Sync>(
        &self,
        name: String,
        version: String,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let mut entries = self.0.lock();
        let known = entries.iter().position(|entry| entry.name == name);
        let value = (known.map(|at| entries.remove(at)))
            .filter(|entry| entry.version == version)
            .and_then(|entry| entry.value.downcast().ok())
            .unwrap_or_else(|| Arc::new(make()));
        if entries.len() == MAX_ENTRIES {
            entries.remove(0);
        }
        entries.push(Entry {
            name,
            version,
            value: Arc::<T>::clone(&value),
        });
        value
    }

    /// Drops the oldest value that nothing else holds, if there is one.
    pub fn evict_idle(&self) -> bool {
        let mut entries = self.0.lock();
        let idle = entries
            .iter()
            .position(|e| Arc::strong_count(&e.value) == 1);
        idle.map(|at| entries.remove(at)).is_some()
    }
}
