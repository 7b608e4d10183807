//! Rewrites a text in any script so that the kernel, which knows only ASCII, finds its words.
//!
//! The text is normalised (NFKC, then lower case). A character that is no letter, mark or number becomes a space, and one
//! of a script that is written without spaces gets a space on each side. Runs of ASCII are copied as they are.

use std::sync::LazyLock;

use icu_normalizer::ComposingNormalizerBorrowed;
use icu_properties::CodePointMapData;
use icu_properties::props::{GeneralCategory, GeneralCategoryGroup, Script};

const NFKC: ComposingNormalizerBorrowed<'static> = ComposingNormalizerBorrowed::new_nfkc();

/// A run of ASCII shorter than this is normalised with the characters around it, since each call has a cost.
const SHORT_RUN: usize = 16;

/// What a normalised character is rewritten as.
#[derive(Clone, Copy)]
struct Spelling {
    bytes: [u8; 6],
    length: u8,
    is_letter_or_number: bool,
}

/// The spellings of the Basic Multilingual Plane, by code point.
static SPELLINGS: LazyLock<Vec<Spelling>> = LazyLock::new(|| {
    let spell = |code| Spelling::of(char::from_u32(code).unwrap_or(' '));
    (0..0x1_0000).map(spell).collect()
});

impl Spelling {
    fn of(character: char) -> Self {
        let mut spelling = Self {
            bytes: [b' '; 6],
            length: 1,
            is_letter_or_number: false,
        };
        let category = CodePointMapData::<GeneralCategory>::new().get(character);
        spelling.is_letter_or_number = GeneralCategoryGroup::Letter.contains(category)
            || GeneralCategoryGroup::Number.contains(category);
        if !spelling.is_letter_or_number && !GeneralCategoryGroup::Mark.contains(category) {
            return spelling;
        }
        let margin = usize::from(is_unspaced(character));
        let mut end = margin;
        for lower in character.to_lowercase() {
            end += lower.encode_utf8(&mut spelling.bytes[end..]).len();
        }
        spelling.length = (end + margin) as u8;
        spelling
    }
}

fn is_unspaced(character: char) -> bool {
    const SCRIPTS: [Script; 7] = [
        Script::Han,
        Script::Hiragana,
        Script::Katakana,
        Script::Thai,
        Script::Lao,
        Script::Khmer,
        Script::Myanmar,
    ];
    // Both kana use the mark of a long vowel, so Unicode gives it the script of neither.
    character == 'ー' || SCRIPTS.contains(&CodePointMapData::<Script>::new().get(character))
}

/// Holds the rewriting of one text after another.
#[derive(Default)]
pub(crate) struct Speller {
    bytes: Vec<u8>,
    has_letter_or_number: bool,
}

impl Speller {
    /// Rewrites `text`. One with marks but no letter or number comes out empty, for otherwise all the emoji that end in
    /// a variation selector would be the same word.
    pub fn rewrite<'a>(&'a mut self, text: &'a str) -> &'a [u8] {
        if ascii_length(text.as_bytes()) == text.len() {
            return text.as_bytes();
        }
        self.bytes.clear();
        self.has_letter_or_number = false;
        if !self.push_by_stretches(text) {
            self.bytes.clear();
            self.push(&NFKC.normalize(text).to_lowercase());
        }
        if self.has_letter_or_number || self.bytes.iter().any(u8::is_ascii_alphanumeric) {
            &self.bytes
        } else {
            &[]
        }
    }

    /// Normalises only the stretches that are not ASCII. It gives up, and returns false, at a capital sigma, whose lower
    /// case depends on the letters around it.
    fn push_by_stretches(&mut self, mut text: &str) -> bool {
        loop {
            let bytes = text.as_bytes();
            let ascii = ascii_length(bytes);
            if ascii == text.len() {
                self.bytes.extend_from_slice(bytes);
                return true;
            }
            // An accent may combine with the ASCII character before it, but nothing combines with one after it.
            let start = ascii.saturating_sub(1);
            let mixed = bytes[ascii..]
                .chunks(SHORT_RUN)
                .take_while(|run| !run.is_ascii());
            let end = text.len().min(ascii + SHORT_RUN * mixed.count());
            let normalised = NFKC.normalize(&text[start..end]);
            if normalised.contains('Σ') {
                return false;
            }
            self.bytes.extend_from_slice(&bytes[..start]);
            self.push(&normalised);
            text = &text[end..];
        }
    }

    fn push(&mut self, normalised: &str) {
        let spellings = &SPELLINGS[..];
        let mut has_letter_or_number = false;
        for character in normalised.chars() {
            let known = spellings.get(character as usize).copied();
            let spelling = known.unwrap_or_else(|| Spelling::of(character));
            // A copy of a fixed length is much the quicker.
            let end = self.bytes.len() + usize::from(spelling.length);
            self.bytes.extend_from_slice(&spelling.bytes);
            self.bytes.truncate(end);
            has_letter_or_number |= spelling.is_letter_or_number;
        }
        self.has_letter_or_number |= has_letter_or_number;
    }
}

/// How many bytes at the start are ASCII.
fn ascii_length(bytes: &[u8]) -> usize {
    let blocks = bytes.as_chunks::<64>().0.iter();
    let start = 64 * blocks.take_while(|block| block.is_ascii()).count();
    start
        + bytes[start..]
            .iter()
            .take_while(|byte| byte.is_ascii())
            .count()
}
