//! Charges large allocations to DataFusion's memory pool.

use std::sync::{Arc, Weak};

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use datafusion_common::{DataFusionError, Result, human_readable_size, resources_datafusion_err};
use datafusion_execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion_execution::runtime_env::RuntimeEnv;

use super::Cache;
use crate::overflow::Overflow;

/// How the error of a failed reservation ends. A front end that has an option of its own adds that.
const ADVICE: &str = "SET a higher datafusion.runtime.memory_limit";

/// Whether `error` is that of a reservation which the pool refused.
pub fn is_short_of_memory(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(text) if text.ends_with(ADVICE))
}

#[derive(Clone, Debug)]
pub struct Memory {
    pool: Arc<dyn MemoryPool>,
    /// Weak, because what the cache holds holds reservations.
    cache: Weak<Cache>,
    pub(crate) overflow: Arc<Overflow>,
}

impl Memory {
    pub(super) fn new(runtime: &RuntimeEnv, cache: &Arc<Cache>) -> Self {
        Self {
            pool: Arc::clone(&runtime.memory_pool),
            overflow: Arc::new(Overflow::new(&runtime.disk_manager)),
            cache: Arc::downgrade(cache),
        }
    }

    pub fn limit(&self) -> usize {
        match self.pool.memory_limit() {
            MemoryLimit::Finite(bytes) => bytes,
            MemoryLimit::Infinite | MemoryLimit::Unknown => usize::MAX,
        }
    }

    pub fn free(&self) -> usize {
        self.limit().saturating_sub(self.pool.reserved())
    }

    /// Whether half of the pool would stay free after `bytes` more.
    pub fn has_ample(&self, bytes: usize) -> bool {
        self.free().saturating_sub(self.limit() / 2) >= bytes
    }

    /// `purpose` completes "not enough memory for ...".
    pub fn reserve(&self, purpose: &'static str, bytes: usize) -> Result<Reservation> {
        let reservation = self.reservation(purpose);
        reservation.grow(bytes)?;
        Ok(reservation)
    }

    pub fn reservation(&self, purpose: &'static str) -> Reservation {
        Reservation {
            inner: MemoryConsumer::new(purpose).register(&self.pool),
            memory: self.clone(),
        }
    }

    /// Drops cached tables that no statement is using, oldest first, until `enough` holds.
    fn reclaim_until(&self, mut enough: impl FnMut() -> bool) -> bool {
        while !enough() {
            if !self.cache.upgrade().is_some_and(|cache| cache.evict_idle()) {
                return false;
            }
        }
        true
    }
}

/// Bytes of the pool, returned on drop.
#[derive(Debug)]
pub struct Reservation {
    inner: MemoryReservation,
    memory: Memory,
}

impl Reservation {
    pub fn grow(&self, bytes: usize) -> Result<()> {
        if self
            .memory
            .reclaim_until(|| self.inner.try_grow(bytes).is_ok())
        {
            Ok(())
        } else {
            Err(resources_datafusion_err!(
                "not enough memory for {}: {} more is needed and {} is free; {ADVICE}",
                self.inner.consumer().name(),
                human_readable_size(bytes),
                human_readable_size(self.memory.free())
            ))
        }
    }

    /// Grows only if half of the pool stays free. For data that can go to disk instead: the rest
    /// is left for what cannot.
    pub fn grow_if_ample(&self, bytes: usize) -> bool {
        self.grow_leaving(bytes, self.memory.limit() / 2)
    }

    /// Grows only if `spare` bytes of the pool stay free.
    pub(crate) fn grow_leaving(&self, bytes: usize, spare: usize) -> bool {
        let memory = &self.memory;
        bytes <= memory.limit() - spare
            && memory.reclaim_until(|| memory.free().saturating_sub(spare) >= bytes)
            && self.inner.try_grow(bytes).is_ok()
    }

    /// Grows only while this reservation holds less than half as much as is free.
    pub fn grow_by_share(&self, bytes: usize) -> bool {
        self.inner.size() + bytes <= self.memory.free() / 2 && self.inner.try_grow(bytes).is_ok()
    }

    pub fn grow_to(&self, bytes: usize) -> Result<()> {
        self.grow(bytes.saturating_sub(self.inner.size()))
    }

    pub fn free(&self) {
        self.inner.free();
    }

    pub(crate) fn shrink(&self, bytes: usize) {
        self.inner.shrink(bytes);
    }

    /// The pool that this is a part of.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }
}

/// The bytes that a batch's rows use. Arrow's own count is of whole buffers, which would charge a
/// large buffer once for every slice of it.
pub fn used_bytes(batch: &RecordBatch) -> usize {
    batch
        .columns()
        .iter()
        .map(|column| array_bytes(column))
        .sum()
}

/// The bytes that an array's rows use, as [`used_bytes`] counts them.
pub fn array_bytes(array: &dyn Array) -> usize {
    let list_bytes = |values: &dyn Array, start: usize, end: usize| {
        8 * array.len() + array_bytes(&values.slice(start, end - start))
    };
    match array.data_type() {
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            let offsets = list.value_offsets();
            list_bytes(
                list.values(),
                offsets[0] as usize,
                offsets[list.len()] as usize,
            )
        }
        DataType::LargeList(_) => {
            let list = array.as_list::<i64>();
            let offsets = list.value_offsets();
            list_bytes(
                list.values(),
                offsets[0] as usize,
                offsets[list.len()] as usize,
            )
        }
        // Arrow's own count leaves out the buffers of views, so it must not be asked about what may hold some.
        DataType::Struct(_) => {
            let columns = array.as_struct().columns().iter();
            columns.map(|column| array_bytes(column)).sum()
        }
        DataType::FixedSizeList(..) => array_bytes(array.as_fixed_size_list().values()),
        DataType::Map(..) => {
            let map = array.as_map();
            let offsets = map.value_offsets();
            list_bytes(
                map.entries(),
                offsets[0] as usize,
                offsets[map.len()] as usize,
            )
        }
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            array_bytes(dictionary.keys()) + array_bytes(dictionary.values())
        }
        DataType::Utf8View => 16 * array.len() + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => 16 * array.len() + array.as_binary_view().total_buffer_bytes_used(),
        _ => (array.to_data().get_slice_memory_size())
            .unwrap_or_else(|_| array.get_array_memory_size()),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{
        ArrayRef, BinaryViewArray, DictionaryArray, FixedSizeListArray, Int8Array, StructArray,
    };
    use arrow::datatypes::Field;

    use super::*;

    #[test]
    fn the_buffers_of_nested_views_are_counted() {
        let views: ArrayRef = Arc::new(BinaryViewArray::from_iter_values([[0; 1000]; 4]));
        let field = Arc::new(Field::new("bytes", DataType::BinaryView, true));
        let cells = StructArray::from(vec![(field.clone(), views.clone())]);
        let pairs = FixedSizeListArray::new(field, 2, views.clone(), None);
        let dictionary = DictionaryArray::new(Int8Array::from(vec![0]), views);
        assert_eq!(array_bytes(&cells), 4 * 1016);
        assert_eq!(array_bytes(&cells.slice(1, 1)), 1016);
        assert_eq!(array_bytes(&pairs.slice(1, 1)), 2 * 1016);
        assert_eq!(array_bytes(&dictionary), 1 + 4 * 1016);
    }
}
