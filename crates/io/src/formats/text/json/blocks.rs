//! Classifies text 64 bytes at a time, as a mask with a bit for each byte.
//!
//! Source code has an escape every few bytes, so a search that stopped at each would spend its time
//! on mispredicted branches. The masks are those of simdjson: <https://arxiv.org/abs/1902.08318>.

use wide::u8x16;

pub(super) const BLOCK_BYTES: usize = 64;
const LANE_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Block([u8x16; BLOCK_BYTES / LANE_BYTES]);

impl Block {
    /// Loads the first bytes of `text`, followed by zeros if there are too few.
    #[inline(always)]
    pub fn load(text: &[u8]) -> Self {
        let bytes: [u8; BLOCK_BYTES] = padded(text);
        let (lanes, _) = bytes.as_chunks();
        Self([lanes[0], lanes[1], lanes[2], lanes[3]].map(u8x16::new))
    }

    /// Marks the bytes that are among `wanted`.
    #[inline(always)]
    pub fn find<const N: usize>(self, wanted: [u8; N]) -> u64 {
        let [first, second, third, fourth] = self.0;
        find_in_lane(first, wanted)
            | find_in_lane(second, wanted) << 16
            | find_in_lane(third, wanted) << 32
            | find_in_lane(fourth, wanted) << 48
    }
}

#[inline(always)]
fn find_in_lane<const N: usize>(lane: u8x16, wanted: [u8; N]) -> u64 {
    let mut found = u8x16::ZERO;
    for byte in wanted {
        found |= lane.cmp_eq(u8x16::new([byte; LANE_BYTES]));
    }
    u64::from(found.move_mask() as u16)
}

/// Copies the first bytes of `text`, followed by zeros if there are too few.
#[inline(always)]
pub(super) fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    if let Some(bytes) = text.first_chunk() {
        return *bytes;
    }
    let mut bytes = [0; N];
    bytes[..text.len()].copy_from_slice(text);
    bytes
}

/// Returns the position of the first quote or backslash, if it is among the first few bytes.
#[inline(always)]
pub(super) fn near_quote_or_backslash(text: &[u8]) -> Option<usize> {
    let Some(lane) = text.first_chunk() else {
        return text.iter().position(|byte| matches!(byte, b'"' | b'\\'));
    };
    let found = find_in_lane(u8x16::new(*lane), [b'"', b'\\']);
    (found != 0).then_some(found.trailing_zeros() as usize)
}

/// Counts the digits that `text` starts with.
#[inline(always)]
pub(super) fn leading_digits(text: &[u8]) -> usize {
    let mut count = 0;
    while let Some(bytes) = text[count..].first_chunk() {
        let values = u8x16::new(*bytes) - u8x16::new([b'0'; LANE_BYTES]);
        let digits = values.min(u8x16::new([9; LANE_BYTES])).cmp_eq(values);
        let run = digits.move_mask().trailing_ones() as usize;
        count += run;
        if run < LANE_BYTES {
            return count;
        }
    }
    let rest = text[count..].iter();
    count + rest.take_while(|byte| byte.is_ascii_digit()).count()
}

/// Finds the bytes that a backslash escapes, in one block after another.
#[derive(Clone, Copy, Default)]
pub(super) struct EscapeFinder {
    /// This is 1 if the last block ended in a backslash that escapes the first byte of the next.
    carry: u64,
}

impl EscapeFinder {
    /// Takes the backslashes of the next block, and marks the bytes that are escaped.
    #[inline(always)]
    pub fn next(&mut self, backslashes: u64) -> u64 {
        const ODD_BITS: u64 = 0xAAAA_AAAA_AAAA_AAAA;
        let starts = backslashes & !self.carry;
        // The subtraction borrows through each run of backslashes. That leaves a bit on every other
        // one from the first, and on the byte after the run if the run's length is odd.
        let alternate = ((starts << 1 | ODD_BITS).wrapping_sub(starts)) ^ ODD_BITS;
        let escaped = alternate ^ (backslashes | self.carry);
        self.carry = (alternate & backslashes) >> 63;
        escaped
    }
}

/// Sets each bit that has an odd number of the bits of `mask` at or below it. For a mask of quotes,
/// those are the bytes from each opening quote up to its closing one.
#[inline(always)]
pub(super) fn prefix_parity(mut mask: u64) -> u64 {
    for shift in [1, 2, 4, 8, 16, 32] {
        mask ^= mask << shift;
    }
    mask
}
