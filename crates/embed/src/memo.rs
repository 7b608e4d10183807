//! Remembers what was worked out for a word, since most words of a text have been seen before.

use std::collections::HashMap;

use foldhash::fast::RandomState;
use parking_lot::Mutex;

/// A full memo is emptied. Common words soon return, and it stays under about 40 MB.
const MOST_WORDS: usize = 400_000;
/// A longer word, such as a digest, is unlikely to come again.
const LONGEST_WORD_BYTES: usize = 48;

/// A value for each recent word.
pub(crate) struct Memo<V> {
    values: HashMap<Box<str>, V, RandomState>,
}

impl<V> Memo<V> {
    /// Gives `read` the value of `word`, which `make` works out unless it is remembered.
    pub fn with<T>(
        &mut self,
        word: &str,
        make: impl FnOnce() -> V,
        read: impl FnOnce(&V) -> T,
    ) -> T {
        if let Some(value) = self.values.get(word) {
            return read(value);
        }
        let value = make();
        let result = read(&value);
        if word.len() <= LONGEST_WORD_BYTES {
            if self.values.len() == MOST_WORDS {
                self.values.clear();
            }
            self.values.insert(word.into(), value);
        }
        result
    }
}

impl<V> Default for Memo<V> {
    fn default() -> Self {
        Self {
            values: HashMap::default(),
        }
    }
}

/// Lends each thread a `T` of its own, so that no lock is held while one is used.
#[derive(Default)]
pub(crate) struct Pool<T> {
    idle: Mutex<Vec<T>>,
}

impl<T: Default> Pool<T> {
    pub fn lend<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut item = self.idle.lock().pop().unwrap_or_default();
        let result = work(&mut item);
        self.idle.lock().push(item);
        result
    }
}
