//! Finds where a JSON value ends. It only pairs quotes and brackets: the parser checks the rest.

use super::blocks::{BLOCK_BYTES, Block, EscapeFinder, prefix_parity};

/// How far into a value a scan has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Nesting {
    scanned: usize,
    /// Whether a quote or a bracket has been met. Until then the value is a word, such as a number.
    is_open: bool,
    depth: usize,
    /// Every bit is set inside a string, and none outside.
    in_string: u64,
    escapes: EscapeFinder,
}

impl Nesting {
    /// Returns the length of the value that `text` starts with, or `None` if the value goes on after
    /// it. A later call must have the same text and more, and scans only what is new.
    pub fn scan(&mut self, text: &[u8]) -> Option<usize> {
        while !self.is_open {
            match text.get(self.scanned)? {
                b',' | b']' | b' ' | b'\t' | b'\r' | b'\n' => return Some(self.scanned.max(1)),
                b'}' => return Some(self.scanned + 1),
                b'"' => {
                    self.in_string = u64::MAX;
                    self.is_open = true;
                }
                b'[' | b'{' => {
                    self.depth = 1;
                    self.is_open = true;
                }
                _ => {}
            }
            self.scanned += 1;
        }
        let mut state = *self;
        while text.len() - state.scanned >= BLOCK_BYTES {
            if let Some(end) = state.scan_block(text) {
                return Some(end);
            }
        }
        // The last block is not whole, so the next call must scan it again.
        *self = state;
        state.scan_block(text)
    }

    #[inline(always)]
    fn scan_block(&mut self, text: &[u8]) -> Option<usize> {
        let start = self.scanned;
        let block = Block::load(&text[start..]);
        self.scanned += BLOCK_BYTES;
        let quotes = block.find([b'"']) & !self.escapes.next(block.find([b'\\']));
        let in_string = prefix_parity(quotes) ^ self.in_string;
        self.in_string = 0u64.wrapping_sub(in_string >> 63);
        // A line break cannot be in a string, so it ends a value that is damaged.
        let mut stops = block.find([b'\n']) & in_string;
        if self.depth == 0 {
            stops |= quotes;
        } else if in_string != u64::MAX {
            stops |= block.find([b'[', b']', b'{', b'}']) & !in_string;
        }
        while stops != 0 {
            let at = start + stops.trailing_zeros() as usize;
            stops &= stops - 1;
            match text[at] {
                b'[' | b'{' => self.depth += 1,
                b']' | b'}' if self.depth > 1 => self.depth -= 1,
                _ => return Some(at + 1),
            }
        }
        None
    }
}
