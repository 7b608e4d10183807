//! Arrays that lie on the heap or in a mapped file, and are read alike in both places.

use std::fmt;
use std::fs::File;
use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use memmap2::{MmapOptions, MmapRaw};

/// Every [`Room`] starts at a multiple of this, which suits the widest register and Arrow's buffers.
const ALIGNMENT: usize = 64;

/// A mapped file, whose bytes are each handed out once.
#[derive(Debug)]
pub struct Mapping {
    map: MmapRaw,
    used: AtomicUsize,
}

/// Some bytes of a [`Mapping`] that nothing else refers to.
#[derive(Debug)]
pub struct Room {
    mapping: Arc<Mapping>,
    offset: usize,
    bytes: usize,
}

impl Mapping {
    /// Maps all of `file`, which must have no name and no other descriptor, so that nothing else can change it.
    pub fn new(file: File) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            map: MmapOptions::new().map_raw(&file)?,
            used: AtomicUsize::new(0),
        }))
    }

    pub fn len(&self) -> usize {
        self.map.len()
    }

    /// The next `bytes`, if that many are left.
    pub fn take(self: &Arc<Self>, bytes: usize) -> Option<Room> {
        let advance = |used: usize| {
            let end = used.checked_add(bytes).filter(|&end| end <= self.len())?;
            Some(end.next_multiple_of(ALIGNMENT))
        };
        let offset = (self.used).fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance);
        Some(Room {
            offset: offset.ok()?,
            mapping: Arc::clone(self),
            bytes,
        })
    }
}

/// Like a `Vec` of values that need no drop, but it can be moved to a file. It dereferences to a slice without a branch.
pub struct Slab<T> {
    /// It points to room for `capacity` values, which `home` owns and only this slab uses. The first `length` are set.
    start: NonNull<T>,
    length: usize,
    capacity: usize,
    home: Home<T>,
}

enum Home<T> {
    /// The vector is empty, and serves only to own and free the allocation.
    Heap {
        _allocation: Vec<T>,
    },
    File {
        _room: Room,
    },
}

// SAFETY: A slab owns its values, as a `Vec` does.
unsafe impl<T: Send> Send for Slab<T> {}
// SAFETY: A shared slab gives only shared references to its values.
unsafe impl<T: Sync> Sync for Slab<T> {}

impl<T> Slab<T> {
    /// An empty slab on the heap.
    pub fn with_capacity(capacity: usize) -> Self {
        Vec::with_capacity(capacity).into()
    }

    /// An empty slab with the capacity of `room`.
    pub fn in_room(room: Room) -> Self {
        const { assert!(size_of::<T>() > 0 && align_of::<T>() <= ALIGNMENT) };
        const { assert!(!std::mem::needs_drop::<T>()) };
        // SAFETY: The offset is within the mapping, which starts at a page and not at null.
        let start =
            unsafe { NonNull::new_unchecked(room.mapping.map.as_mut_ptr().add(room.offset)) };
        Self {
            start: start.cast(),
            length: 0,
            capacity: room.bytes / size_of::<T>(),
            home: Home::File { _room: room },
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Copies the values to `other`, which must be empty and large enough, and takes its place.
    pub fn move_into(&mut self, mut other: Self) {
        assert!(other.length == 0 && other.capacity >= self.length);
        // SAFETY: The slabs do not overlap, `other` has the room, and the old values are not used again.
        unsafe { self.start.copy_to_nonoverlapping(other.start, self.length) };
        other.length = self.length;
        *self = other;
    }

    /// Makes room for `more` values, by moving to the heap if need be.
    #[inline]
    fn reserve(&mut self, more: usize) {
        if more > self.capacity - self.length {
            self.move_into(Self::with_capacity(self.length + more.max(self.length)));
        }
    }

    #[inline]
    pub fn push(&mut self, value: T) {
        self.reserve(1);
        // SAFETY: There is room for one more.
        unsafe { self.start.add(self.length).write(value) };
        self.length += 1;
    }

    pub fn extend_from_slice(&mut self, values: &[T])
    where
        T: Copy,
    {
        self.reserve(values.len());
        // SAFETY: There is room for them, and they are not in this slab, which is borrowed exclusively.
        unsafe {
            let end = self.start.add(self.length).as_ptr();
            end.copy_from_nonoverlapping(values.as_ptr(), values.len());
        }
        self.length += values.len();
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }
}

/// A slab of any type, for whoever decides where it is to lie.
pub trait Movable {
    /// The memory that it takes on the heap.
    fn heap_bytes(&self) -> usize;
    /// The room that its values need.
    fn used_bytes(&self) -> usize;
    fn move_to(&mut self, room: Room);
}

impl<T> Movable for Slab<T> {
    fn heap_bytes(&self) -> usize {
        match self.home {
            Home::Heap { .. } => self.capacity * size_of::<T>(),
            Home::File { .. } => 0,
        }
    }

    fn used_bytes(&self) -> usize {
        self.length * size_of::<T>()
    }

    fn move_to(&mut self, room: Room) {
        self.move_into(Self::in_room(room));
    }
}

impl<T> From<Vec<T>> for Slab<T> {
    fn from(mut values: Vec<T>) -> Self {
        const { assert!(size_of::<T>() > 0 && !std::mem::needs_drop::<T>()) };
        let length = values.len();
        // SAFETY: The values need no drop, and stay where they are. A vector's pointer is never null.
        let start = unsafe {
            values.set_len(0);
            NonNull::new_unchecked(values.as_mut_ptr())
        };
        Self {
            start,
            length,
            capacity: values.capacity(),
            home: Home::Heap {
                _allocation: values,
            },
        }
    }
}

impl<T> Deref for Slab<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: That many values are set.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl<T> DerefMut for Slab<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: That many values are set, and nothing else refers to them.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }
}

impl<T> AsRef<[T]> for Slab<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T> Extend<T> for Slab<T> {
    #[inline]
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        let values = values.into_iter();
        self.reserve(values.size_hint().0);
        values.for_each(|value| self.push(value));
    }
}

impl<T> FromIterator<T> for Slab<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Vec::from_iter(values).into()
    }
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

/// The copy is on the heap.
impl<T: Clone> Clone for Slab<T> {
    fn clone(&self) -> Self {
        self.to_vec().into()
    }
}

impl<T: PartialEq> PartialEq for Slab<T> {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl<T: fmt::Debug> fmt::Debug for Slab<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self[..].fmt(f)
    }
}
