//! Stored vectors and their exact cosine: the one routine behind every reported similarity.

use super::Kernel;

/// A vector's values, in the narrower type that holds them without loss.
#[derive(Clone, Copy, Debug)]
pub enum Elements<'a> {
    F32(&'a [f32]),
    F64(&'a [f64]),
}

impl<'a> Elements<'a> {
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::F32(values) => bytemuck::cast_slice(values),
            Self::F64(values) => bytemuck::cast_slice(values),
        }
    }
}

/// A finite, non-zero vector.
#[derive(Clone, Copy, Debug)]
pub struct Vector<'a> {
    pub elements: Elements<'a>,
    /// [`Kernel::dot`] of the elements with themselves.
    pub squared_length: f64,
}

impl Vector<'_> {
    #[inline]
    pub fn prefetch(self) {
        prefetch(self.elements.bytes());
    }
}

/// Starts loading `values` into cache. The CPU follows on by itself in a longer stretch.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub(super) fn prefetch<T>(values: &[T]) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        const LINE: usize = 64;
        const MOST_BYTES: usize = 32 * LINE;
        let start = values.as_ptr().cast::<i8>();
        let end = start.wrapping_add(size_of_val(values).min(MOST_BYTES));
        // An empty slice may point at no page, and the CPU would search its page tables every time.
        if values.is_empty() {
            return;
        }
        let mut line = start.wrapping_sub(start.addr() % LINE);
        while line < end {
            // SAFETY: every x86-64 CPU has SSE, and a prefetch reads nothing.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line) };
            line = line.wrapping_add(LINE);
        }
    }
}

impl Kernel {
    /// Identical vectors score exactly 1, since the rounded root of a rounded square is exact.
    pub fn cosine(self, a: Vector, b: Vector) -> f64 {
        let lengths = (a.squared_length * b.squared_length).sqrt();
        (self.dot(a.elements, b.elements) / lengths).clamp(-1.0, 1.0)
    }

    /// The same value whatever the kernel, the operands' order or their element types.
    pub fn dot(self, a: Elements, b: Elements) -> f64 {
        use Elements::{F32, F64};
        self.vectorize(
            #[inline(always)]
            || match (a, b) {
                (F32(a), F32(b)) => dot(a, b),
                (F64(a), F64(b)) => dot(a, b),
                (F32(a), F64(b)) | (F64(b), F32(a)) => dot(a, b),
            },
        )
    }
}

#[inline(always)]
pub(super) fn dot<A: Copy + Into<f64>, B: Copy + Into<f64>>(a: &[A], b: &[B]) -> f64 {
    // Enough independent sums to hide the latency of an addition.
    const SUMS: usize = 16;
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<SUMS>(), b.as_chunks::<SUMS>());
    let mut sums = [0.0_f64; SUMS];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for at in 0..SUMS {
            sums[at] += a[at].into() * b[at].into();
        }
    }
    let mut rest = 0.0;
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        rest += a.into() * b.into();
    }
    total(&sums) + rest
}

/// Kept out of line: inlined, it makes the compiler vectorise the loop above two lanes wide.
#[inline(never)]
fn total(sums: &[f64; 16]) -> f64 {
    let eight: [f64; 8] = std::array::from_fn(|at| sums[at] + sums[at + 8]);
    let four: [f64; 4] = std::array::from_fn(|at| eight[at] + eight[at + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}
