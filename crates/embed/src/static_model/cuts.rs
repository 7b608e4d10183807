//! Finds the places where a text can be cut without changing the tokens that a BPE tokenizer gives it.
//!
//! Two families of tokenizer are understood. GPT-2's first splits a text into runs of letters, digits or
//! punctuation, so no token crosses the end of a run. SentencePiece's merges across the whole text, but
//! cannot join two characters that are neighbours in none of its tokens.

use std::collections::HashSet;

use serde_json::{Value, json};

/// SentencePiece writes a space as this character.
const SPACE_MARK: char = '▁';

/// The pairs of characters between which no token can lie.
pub(super) struct Cuts {
    /// Bit `right` of `ascii[left]` is set if a cut may fall between those two characters.
    ascii: [u128; 128],
    /// The letters outside ASCII that a cut may follow, if a space comes next. `None` stands for them all.
    word_endings: Option<HashSet<char>>,
}

impl Cuts {
    /// The cuts for a tokenizer.json, or `None` if its tokenizer is of neither family.
    pub fn of(tokenizer: &Value) -> Option<Self> {
        let model = &tokenizer["model"];
        let is_blank = |name: &str| model[name].as_str().is_none_or(str::is_empty);
        let is_plain_bpe = model["merges"].is_array()
            && model["dropout"].is_null()
            && is_blank("continuing_subword_prefix")
            && is_blank("end_of_word_suffix");
        if !is_plain_bpe {
            return None;
        }
        let normalizer = &tokenizer["normalizer"];
        let splitter = &tokenizer["pre_tokenizer"];
        if splitter["type"] == "ByteLevel" {
            let keeps_classes = normalizer.is_null() || normalizer["type"] == "NFC";
            return (keeps_classes && splitter["use_regex"] != false).then(Self::between_runs);
        }
        let mark = SPACE_MARK.to_string();
        let marks_spaces = if splitter.is_null() {
            let prepend = json!({"type": "Prepend", "prepend": mark});
            let replace = json!({"type": "Replace", "pattern": {"String": " "}, "content": mark});
            *normalizer == replace || normalizer["normalizers"] == json!([prepend, replace])
        } else {
            normalizer.is_null()
                && splitter["type"] == "Metaspace"
                && splitter["replacement"] == mark
        };
        // With `ignore_merges`, a piece that is in the vocabulary is one token, whatever the merges say.
        if !marks_spaces || model["ignore_merges"] == true {
            return None;
        }
        let tokens = model["vocab"]
            .as_object()?
            .keys()
            .map(String::as_str)
            .collect();
        Some(Self::between_strangers(
            &tokens,
            model["byte_fallback"] == true,
        ))
    }

    /// The cuts of GPT-2's pattern. White space and an apostrophe may belong to what follows them.
    fn between_runs() -> Self {
        let class = |c: char| {
            (
                c.is_ascii_alphabetic(),
                c.is_ascii_digit(),
                c.is_ascii_punctuation(),
            )
        };
        Self {
            ascii: ascii_table(|left, right| left != '\'' && class(left) != class(right)),
            word_endings: None,
        }
    }

    /// The cuts between characters that no token joins. Each must have a token of its own, since
    /// unknown characters may be fused into one.
    fn between_strangers(tokens: &HashSet<&str>, has_byte_tokens: bool) -> Self {
        let mut neighbours = HashSet::new();
        let mut single = HashSet::new();
        for token in tokens {
            neighbours.extend(token.chars().zip(token.chars().skip(1)));
            if token.chars().count() == 1 {
                single.extend(token.chars());
            }
        }
        // A line ending usually has no token but its byte's, such as `<0x0A>`, which no merge takes.
        let bytes_stand_alone = has_byte_tokens
            && tokens
                .iter()
                .all(|token| token.len() <= "<0x0A>".len() || !token.contains("<0x"));
        let is_cut = |left: char, right: char| {
            let right = if right == ' ' { SPACE_MARK } else { right };
            if single.contains(&right) {
                return single.contains(&left) && !neighbours.contains(&(left, right));
            }
            let byte_token = format!("<{:#04X}>", u32::from(right));
            single.contains(&left) && bytes_stand_alone && tokens.contains(byte_token.as_str())
        };
        let endings = single.iter().copied().filter(|&left| is_cut(left, ' '));
        Self {
            ascii: ascii_table(is_cut),
            word_endings: Some(endings.collect()),
        }
    }

    /// The first cut in `text` after the byte `start`, or the end of the text.
    pub fn next(&self, text: &str, start: usize) -> usize {
        let bytes = text.as_bytes();
        for at in start + 1..bytes.len() {
            let right = bytes[at];
            let is_cut = if let Some(rights) = self.ascii.get(usize::from(bytes[at - 1])) {
                right.is_ascii() && (rights >> right) & 1 == 1
            } else {
                right == b' '
                    && text[..at]
                        .chars()
                        .next_back()
                        .is_some_and(|c| self.ends_words(c))
            };
            if is_cut {
                return at;
            }
        }
        bytes.len()
    }

    fn ends_words(&self, letter: char) -> bool {
        let endings = self.word_endings.as_ref();
        letter.is_alphabetic() && endings.is_none_or(|endings| endings.contains(&letter))
    }
}

/// Tabulates `is_cut` for a visible character and the visible character or white space after it.
fn ascii_table(is_cut: impl Fn(char, char) -> bool) -> [u128; 128] {
    let mut table = [0; 128];
    for left in b'!'..=b'~' {
        for right in (b' '..=b'~').chain(*b"\t\n\r") {
            table[usize::from(left)] |= u128::from(is_cut(left.into(), right.into())) << right;
        }
    }
    table
}
