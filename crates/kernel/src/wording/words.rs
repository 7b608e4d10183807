//! Finds the words of a text 64 bytes at a time, and hashes each.

use crate::{Isa, Kernel, with_isa};

/// A text is taken in stretches of about this many bytes, so that the scratch space stays in the fastest cache.
const STRETCH_BYTES: usize = 8192;
/// A word is hashed in pieces of this many bytes.
const PIECE_BYTES: usize = 16;

/// For each length, the bits of a piece that a word of that length fills.
const PIECE_MASKS: [u128; PIECE_BYTES + 1] = {
    let mut masks = [u128::MAX; PIECE_BYTES + 1];
    let mut length = 0;
    while length < PIECE_BYTES {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

/// Scratch space for hashing the words of one text after another.
#[derive(Debug, Default)]
pub struct WordHasher {
    lowered: Vec<u8>,
    /// Where each word starts, and then where it ends.
    edges: Vec<u32>,
}

impl WordHasher {
    /// Appends the hash of each word of `text`.
    ///
    /// A word here is a run of ASCII letters, ASCII digits and bytes that are not ASCII, and ASCII case is ignored. So the
    /// caller must already have put the other characters in lower case, or replaced them by spaces.
    pub fn hash(&mut self, kernel: Kernel, mut text: &[u8], words: &mut Vec<u64>) {
        while !text.is_empty() {
            let least = text.len().min(STRETCH_BYTES);
            let rest_of_word = text[least..].iter().take_while(|&&byte| is_in_word(byte));
            let (stretch, later) = text.split_at(least + rest_of_word.count());
            with_isa!(kernel, isa => isa.vectorize(
                #[inline(always)]
                || {
                    let edges = self.find_edges(isa, stretch);
                    hash_words(&self.lowered, &self.edges[..edges], words);
                }
            ));
            text = later;
        }
    }

    /// Fills in both buffers, and returns the number of edges.
    #[inline(always)]
    fn find_edges(&mut self, isa: impl Isa, text: &[u8]) -> usize {
        let (blocks, rest) = text.as_chunks::<64>();
        // The last block is padded, so it always ends the last word.
        let mut last = [0; 64];
        last[..rest.len()].copy_from_slice(rest);
        let padded = 64 * (blocks.len() + 2);
        if self.lowered.len() < padded {
            self.lowered.resize(padded, 0);
            self.edges.resize(padded, 0);
        }
        let lowered = self.lowered.as_chunks_mut::<64>().0;
        let edges = &mut self.edges[..];
        let mut count = 0;
        let mut is_open = 0;
        for (number, lowered) in lowered[..=blocks.len()].iter_mut().enumerate() {
            let block = *blocks.get(number).unwrap_or(&last);
            let mut flags = [0; 64];
            for at in 0..64 {
                lowered[at] = block[at].to_ascii_lowercase();
                flags[at] = 0_u8.wrapping_sub(u8::from(is_in_word(block[at])));
            }
            let in_word = isa.high_bits(&flags);
            let changes = in_word ^ (in_word << 1 | is_open);
            is_open = in_word >> 63;
            let places = edges[count..].first_chunk_mut();
            isa.write_places(
                changes,
                64 * number as u32,
                places.expect("no byte has two edges"),
            );
            count += changes.count_ones() as usize;
        }
        count
    }
}

#[inline(always)]
fn is_in_word(byte: u8) -> bool {
    ((byte | 0x20).wrapping_sub(b'a') < 26) | (byte.wrapping_sub(b'0') < 10) | (byte >= 0x80)
}

#[inline(always)]
fn hash_words(lowered: &[u8], edges: &[u32], words: &mut Vec<u64>) {
    let spans = edges.as_chunks::<2>().0;
    let first = words.len();
    words.resize(first + spans.len(), 0);
    let piece = |start: usize| {
        let bytes = lowered[start..start + PIECE_BYTES].try_into();
        u128::from_le_bytes(bytes.expect("the range has the length of a piece"))
    };
    for (word, &[start, end]) in words[first..].iter_mut().zip(spans) {
        let mut start = start as usize;
        let mut length = (end as usize).wrapping_sub(start);
        let mut hash = 0;
        while length > PIECE_BYTES {
            hash = absorb(hash, piece(start));
            start += PIECE_BYTES;
            length -= PIECE_BYTES;
        }
        // No word has a zero byte, so the padding tells its length.
        *word = absorb(hash, piece(start) & PIECE_MASKS[length]);
    }
}

/// Folds the product of the piece's halves, as wyhash does. Each constant has a byte that UTF-8 never does, so no text
/// cancels it and makes a factor zero.
#[inline(always)]
fn absorb(hash: u64, piece: u128) -> u64 {
    let low = piece as u64 ^ 0xa076_1df9_78bd_642f ^ hash;
    let high = (piece >> 64) as u64 ^ 0xe703_7ed1_a0b4_fadb;
    let product = u128::from(low) * u128::from(high);
    product as u64 ^ (product >> 64) as u64
}
