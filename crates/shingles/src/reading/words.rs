//! Rewrites a text in any script so that the kernel, which knows only ASCII, finds its words.
//!
//! The text is normalised (NFKC, then lower case). A character that is no letter, mark or number becomes a space, and one
//! of a script that is written without spaces gets a space on each side. Runs of ASCII are copied as they are.

use std::ops::Range;
use std::sync::OnceLock;

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use icu_properties::CodePointMapData;
use icu_properties::props::{GeneralCategory, GeneralCategoryGroup, Script};

const NFKC: ComposingNormalizerBorrowed<'static> = ComposingNormalizerBorrowed::new_nfkc();

/// A run of ASCII shorter than this is rewritten with the characters around it, since each change of method has a cost.
const SHORT_RUN: usize = 16;
const PAGE: usize = 256;

/// What a character is normalised and rewritten as.
#[derive(Clone, Copy)]
struct Spelling {
    bytes: [u8; 6],
    length: u8,
    flags: u8,
}

/// The character is a letter or a number.
const SOLID: u8 = 1;
/// The spelling is right only in a text that is already normalised. Most texts have no such character, and so need no
/// pass of the normaliser.
const NEEDS_NORMALISER: u8 = 2;

/// The spellings of all code points, in pages that are made when they are first needed.
static SPELLINGS: [OnceLock<Box<[Spelling; PAGE]>>; char::MAX as usize / PAGE + 1] =
    [const { OnceLock::new() }; _];

impl Spelling {
    #[inline]
    fn of(character: char) -> Self {
        let code = character as usize;
        let spell =
            |at: usize| Self::new(char::from_u32((code - code % PAGE + at) as u32).unwrap_or(' '));
        SPELLINGS[code / PAGE].get_or_init(|| Box::new(std::array::from_fn(spell)))[code % PAGE]
    }

    fn new(character: char) -> Self {
        let mut flags = 0;
        let mut spelt = String::new();
        for normal in NFKC.normalize_iter([character].into_iter()) {
            if is_in(GeneralCategoryGroup::Letter, normal)
                || is_in(GeneralCategoryGroup::Number, normal)
            {
                flags |= SOLID;
            } else if !is_in(GeneralCategoryGroup::Mark, normal) {
                spelt.push(' ');
                continue;
            }
            if normal == 'Σ' {
                flags |= NEEDS_NORMALISER;
            }
            let margin = if is_unspaced(normal) { " " } else { "" };
            spelt.extend(
                margin
                    .chars()
                    .chain(normal.to_lowercase())
                    .chain(margin.chars()),
            );
        }
        let mut bytes = [0; 6];
        // Only a character that normalisation expands is too long, and a normalised text has none.
        if spelt.len() > bytes.len() || may_combine_backwards(character) {
            flags |= NEEDS_NORMALISER;
        }
        let length = spelt.len().min(bytes.len());
        bytes[..length].copy_from_slice(&spelt.as_bytes()[..length]);
        Self {
            bytes,
            length: length as u8,
            flags,
        }
    }
}

fn is_in(group: GeneralCategoryGroup, character: char) -> bool {
    group.contains(CodePointMapData::<GeneralCategory>::new().get(character))
}

/// Whether normalisation may join `character` to those before it, or move it among them. Besides marks, only the letters
/// of Hangul syllables and the vowel signs of Kirat Rai do that.
pub(crate) fn may_combine_backwards(character: char) -> bool {
    let mut parts =
        DecomposingNormalizerBorrowed::new_nfkd().normalize_iter([character].into_iter());
    parts.next().is_some_and(|first| {
        is_in(GeneralCategoryGroup::Mark, first)
            || matches!(first, '\u{1160}'..='\u{11ff}' | '\u{16d63}'..='\u{16d6a}')
    })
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

/// Finds where the words of `text` are in its bytes as they stand, for showing them to a person.
pub fn word_spans(text: &str) -> Vec<Range<usize>> {
    let mut spans: Vec<Range<usize>> = Vec::new();
    let mut is_in_word = false;
    for (at, character) in text.char_indices() {
        let end = at + character.len_utf8();
        let spelling = Spelling::of(character);
        let is_separator = spelling.bytes[..spelling.length.into()] == *b" ";
        let stands_alone = spelling.bytes[0] == b' ';
        match spans.last_mut() {
            _ if is_separator => {}
            Some(word) if is_in_word && !stands_alone => word.end = end,
            _ => spans.push(at..end),
        }
        is_in_word = !stands_alone;
    }
    spans
}

/// Returns `text` in the form in which words are compared.
pub fn normalise(text: &str) -> String {
    NFKC.normalize(text).to_lowercase()
}

/// Holds the rewriting of one text after another.
#[derive(Default)]
pub(crate) struct Speller {
    bytes: Vec<u8>,
    /// The flags of all the characters so far.
    flags: u8,
}

impl Speller {
    /// Rewrites `text`. One with marks but no letter or number comes out empty, for otherwise all the emoji that end in
    /// a variation selector would be the same word.
    pub fn rewrite<'a>(&'a mut self, text: &'a str) -> &'a [u8] {
        if ascii_length(text.as_bytes()) == text.len() {
            return text.as_bytes();
        }
        self.bytes.clear();
        self.flags = 0;
        if !self.push_by_stretches(text) {
            self.bytes.clear();
            self.push(&normalise(text), 0);
        }
        if self.flags & SOLID != 0 || self.bytes.iter().any(u8::is_ascii_alphanumeric) {
            &self.bytes
        } else {
            &[]
        }
    }

    /// Rewrites only the stretches that are not ASCII. It gives up, and returns false, at a capital sigma, whose lower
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
            self.bytes.extend_from_slice(&bytes[..start]);
            if !self.push(&text[start..end], NEEDS_NORMALISER) {
                let normalised = NFKC.normalize(&text[start..end]);
                if normalised.contains('Σ') {
                    return false;
                }
                self.push(&normalised, 0);
            }
            text = &text[end..];
        }
    }

    /// Appends the spellings of `text`, unless one has a flag that is `refused`. Returns whether it did.
    fn push(&mut self, text: &str, refused: u8) -> bool {
        let start = self.bytes.len();
        let mut flags = 0;
        for character in text.chars() {
            let spelling = Spelling::of(character);
            if spelling.flags & refused != 0 {
                self.bytes.truncate(start);
                return false;
            }
            // A copy of a fixed length is much the quicker.
            let end = self.bytes.len() + usize::from(spelling.length);
            self.bytes.extend_from_slice(&spelling.bytes);
            self.bytes.truncate(end);
            flags |= spelling.flags;
        }
        self.flags |= flags;
        true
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
