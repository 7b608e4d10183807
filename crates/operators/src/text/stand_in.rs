//! What stands for a text that a model cannot read.
//!
//! A model gives nearly one vector to all such texts, so they would pass for copies of each other.

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

/// The hash that stands for `text`. A null, blank or undecodable text has none, and matches nothing.
pub(super) fn text_hash(text: Option<&str>) -> Option<u128> {
    text.filter(|text| !text.trim_start().is_empty() && !is_undecodable(text))
        .map(|text| xxh3_128(text.as_bytes()))
}

/// Whether over a quarter of `text` is U+FFFD, which a decoder leaves for bytes that it cannot
/// read. Two such texts can be equal although their originals were not.
pub(super) fn is_undecodable(text: &str) -> bool {
    let lost = text.matches(char::REPLACEMENT_CHARACTER).count();
    lost > 0 && 4 * lost > text.chars().count()
}

/// Fills `vector` with a direction that depends only on `hash`. Corpora store these vectors, so
/// the direction must stay the same from one release to the next.
pub(super) fn draw(hash: u128, vector: &mut [f32]) {
    let size = (vector.len() as f32).sqrt().recip();
    for (at, part) in vector.chunks_mut(64).enumerate() {
        let signs = xxh3_64_with_seed(&hash.to_le_bytes(), at as u64);
        for (bit, x) in part.iter_mut().enumerate() {
            *x = if (signs >> bit) & 1 == 1 { size } else { -size };
        }
    }
}
