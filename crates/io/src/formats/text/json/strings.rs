//! Checks and decodes JSON strings.

use std::borrow::Cow;

use encoding_rs::UTF_8;

use super::blocks::{BLOCK_BYTES, Block, EscapeFinder, near_quote_or_backslash, padded};

/// The escapes that a string has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Escapes {
    None,
    Valid,
    /// One is half a surrogate pair, which UTF-8 cannot hold.
    HalfPair,
}

pub(super) enum StringFault {
    Unclosed,
    /// The backslash at this position starts no escape.
    BadEscape(usize),
}

/// Returns `bytes` as text, if they are UTF-8. Beyond ASCII this is several times as fast as
/// `str::from_utf8`.
pub(super) fn as_utf8(bytes: &[u8]) -> Option<&str> {
    match UTF_8.decode_without_bom_handling_and_without_replacement(bytes)? {
        Cow::Borrowed(text) => Some(text),
        Cow::Owned(_) => str::from_utf8(bytes).ok(),
    }
}

/// The length of an escape such as `\u00e9`.
const UNIT_BYTES: usize = 6;

/// Finds the closing quote of a string. `text` starts just after the opening one.
#[inline(always)]
pub(super) fn scan(text: &[u8]) -> Result<(usize, Escapes), StringFault> {
    match near_quote_or_backslash(text) {
        Some(at) if text[at] == b'"' => Ok((at, Escapes::None)),
        _ => scan_blocks(text),
    }
}

fn scan_blocks(text: &[u8]) -> Result<(usize, Escapes), StringFault> {
    let mut finder = EscapeFinder::default();
    let mut all_escaped = 0;
    let mut has_half_pair = false;
    let mut checked_to = 0;
    let mut start = 0;
    // A backslash at the very end escapes a byte of the padding.
    while start <= text.len() {
        let block = Block::load(&text[start..]);
        let quotes = block.find([b'"']);
        let backslashes = block.find([b'\\']);
        let escaped = finder.next(backslashes);
        let closing = quotes & !escaped;
        let escaped = escaped & closing.wrapping_sub(1) & !closing;
        all_escaped |= escaped;
        let mut uncommon = escaped & !(quotes | backslashes | block.find([b'n', b't']));
        while uncommon != 0 {
            let at = start + uncommon.trailing_zeros() as usize - 1;
            uncommon &= uncommon - 1;
            if at < checked_to {
                continue;
            }
            if let Some((character, length)) = unicode_escape(&text[at..]) {
                has_half_pair |= character.is_none();
                checked_to = at + length;
            } else if !matches!(text.get(at + 1), Some(b'/' | b'b' | b'f' | b'r')) {
                return Err(StringFault::BadEscape(at));
            }
        }
        if closing != 0 {
            let escapes = match all_escaped {
                0 => Escapes::None,
                _ if has_half_pair => Escapes::HalfPair,
                _ => Escapes::Valid,
            };
            return Ok((start + closing.trailing_zeros() as usize, escapes));
        }
        start += BLOCK_BYTES;
    }
    Err(StringFault::Unclosed)
}

/// Reads the `\u` escape or the pair of them that `text` starts with. Returns its character, which
/// half a pair lacks, and its length.
#[inline(always)]
fn unicode_escape(text: &[u8]) -> Option<(Option<char>, usize)> {
    let unit = code_unit(text)?;
    if (0xD800..0xDC00).contains(&unit)
        && let Some(low @ 0xDC00..0xE000) = code_unit(&text[UNIT_BYTES..])
    {
        let code = 0x10000 + ((unit - 0xD800) << 10) + (low - 0xDC00);
        return Some((char::from_u32(code), 2 * UNIT_BYTES));
    }
    Some((char::from_u32(unit), UNIT_BYTES))
}

#[inline(always)]
fn code_unit(text: &[u8]) -> Option<u32> {
    /// The value of each hexadecimal digit. Any other byte has all its bits set.
    static DIGITS: [u32; 256] = {
        let mut values = [u32::MAX; 256];
        let mut byte = 0;
        while byte < 256 {
            if let Some(value) = (byte as u8 as char).to_digit(16) {
                values[byte] = value;
            }
            byte += 1;
        }
        values
    };
    let &[b'\\', b'u', first, second, third, fourth, ..] = text else {
        return None;
    };
    let value = |digit: u8| DIGITS[usize::from(digit)];
    let unit = value(first) << 12 | value(second) << 8 | value(third) << 4 | value(fourth);
    (unit <= 0xFFFF).then_some(unit)
}

/// There is room for a block, for an escape that starts in it, and for a whole block to be copied
/// from any position in it.
const WINDOW_BYTES: usize = 2 * BLOCK_BYTES + 2 * UNIT_BYTES;

/// Decodes the text between the quotes of a string that has passed [`scan`]. Half a surrogate pair
/// becomes U+FFFD. The result is in `buffer`, which may be used again for the next string.
pub(super) fn unescape<'a>(text: &str, buffer: &'a mut Vec<u8>) -> &'a str {
    let text = text.as_bytes();
    // No escape is shorter than its character.
    if buffer.len() < text.len() + WINDOW_BYTES {
        buffer.resize(text.len() + WINDOW_BYTES, 0);
    }
    let mut read = 0;
    let mut written = 0;
    while read < text.len() {
        let rest = &text[read..];
        let window = match rest.first_chunk() {
            Some(window) => window,
            None => &padded(rest),
        };
        let out = buffer[written..].first_chunk_mut();
        let (taken, given) = unescape_block(window, out.expect("the buffer has a spare window"));
        read += taken;
        written += given;
    }
    let padding = read - text.len();
    as_utf8(&buffer[..written - padding])
        .expect("escapes are ASCII, and are replaced by whole characters")
}

/// Decodes one block, and the rest of an escape that starts in it. Returns how many bytes it has
/// read and how many it has written.
///
/// Each run of plain text is copied as a whole block, whose excess is then overwritten, since that
/// is faster than a copy whose length varies.
#[inline(always)]
fn unescape_block(text: &[u8; WINDOW_BYTES], out: &mut [u8; WINDOW_BYTES]) -> (usize, usize) {
    /// The byte that each escape of two bytes stands for, by its second byte.
    static SHORT_ESCAPES: [u8; 256] = {
        let mut bytes = [0; 256];
        bytes[b'"' as usize] = b'"';
        bytes[b'\\' as usize] = b'\\';
        bytes[b'/' as usize] = b'/';
        bytes[b'b' as usize] = 0x08;
        bytes[b'f' as usize] = 0x0C;
        bytes[b'n' as usize] = b'\n';
        bytes[b'r' as usize] = b'\r';
        bytes[b't' as usize] = b'\t';
        bytes
    };
    let mut backslashes = Block::load(text).find([b'\\']);
    out[..BLOCK_BYTES].copy_from_slice(&text[..BLOCK_BYTES]);
    let mut read = 0;
    let mut saved = 0;
    while backslashes != 0 {
        let at = backslashes.trailing_zeros() as usize;
        // The remainder changes nothing, but shows the compiler that no bound needs a check.
        let to = (at - saved) % BLOCK_BYTES;
        if text[at + 1] == b'u'
            && let Some((character, length)) = unicode_escape(&text[at..])
        {
            let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
            let encoded = character.encode_utf8(&mut out[to..to + 4]).len();
            read = at + length;
            saved += length - encoded;
            backslashes &= u64::MAX.unbounded_shl(read as u32);
            if text[read] != b'\\' {
                out[to + encoded..][..BLOCK_BYTES].copy_from_slice(&text[read..][..BLOCK_BYTES]);
            }
        } else {
            out[to] = SHORT_ESCAPES[usize::from(text[at + 1])];
            read = at + 2;
            saved += 1;
            backslashes &= !0b11 << at;
            out[to + 1..][..BLOCK_BYTES].copy_from_slice(&text[read..][..BLOCK_BYTES]);
        }
    }
    let read = read.max(BLOCK_BYTES);
    (read, read - saved)
}
