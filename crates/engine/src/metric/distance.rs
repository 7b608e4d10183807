//! The one routine behind every reported Euclidean distance.

use sieve_kernel::Elements;

/// It gives the same value whatever the operands' order or their element types.
pub(super) fn distance(a: Elements, b: Elements) -> f64 {
    use Elements::{F32, F64};
    let squared = match (a, b) {
        (F32(a), F32(b)) => squared_distance(a, b),
        (F64(a), F64(b)) => squared_distance(a, b),
        (F32(a), F64(b)) | (F64(b), F32(a)) => squared_distance(a, b),
    };
    squared.sqrt()
}

/// This sums the squared differences, since `|a|² + |b|² - 2ab` loses all its digits under a large offset.
fn squared_distance<A: Copy + Into<f64>, B: Copy + Into<f64>>(a: &[A], b: &[B]) -> f64 {
    // This many independent sums hide the latency of an addition.
    const SUMS: usize = 8;
    let square = |a: A, b: B| (a.into() - b.into()) * (a.into() - b.into());
    let (a_chunks, a_rest) = a.as_chunks::<SUMS>();
    let (b_chunks, b_rest) = b.as_chunks::<SUMS>();
    let mut sums = [0.0; SUMS];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for at in 0..SUMS {
            sums[at] += square(a[at], b[at]);
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| square(a, b));
    sums.into_iter().chain(rest).sum()
}
