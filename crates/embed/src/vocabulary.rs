//! Decides whether a model can read a text, from the pieces that its tokenizer cuts the text into.
//!
//! Unrelated texts get nearly the same vector in two ways. Characters that have no token are all
//! alike to the model. And a digest, a DNA sequence or a word in a foreign script is spelled out
//! in fragments of a letter or two, so that every such text is a mixture of the same few tokens.
//! So is a table of numbers or a hex dump, even if each of its numbers is one token.

use serde_json::Value;
use tokenizers::Tokenizer;

use crate::Result;
use crate::files::Files;
use crate::memo::{Memo, Pool};
use crate::text::head;

/// With fewer fragments than this, as in one rare name, texts still get distinct vectors.
const MIN_FRAGMENTS: usize = 10;
/// SentencePiece and byte-level BPE mark the start of a word with one of these.
const WORD_MARKS: [&str; 2] = ["▁", "Ġ"];

/// A tokenizer that neither pads nor truncates, and what is needed to interpret its tokens.
pub(crate) struct Vocabulary {
    pub tokenizer: Tokenizer,
    /// The tokens that say nothing about a word: the unknown token, and a bare word mark.
    empty_tokens: Vec<u32>,
    word_mark: &'static str,
    ignores_case: bool,
    checked_words: Pool<Memo<Misread>>,
}

/// The letters of a text that the model has no token for, and those that it reads in fragments.
#[derive(Default)]
struct Misread {
    /// Each lost letter counts as [`weight_of_loss`] says.
    lost_weight: usize,
    fragmented_letters: usize,
    fragments: usize,
}

impl Vocabulary {
    /// `json` is the model's tokenizer.json.
    pub fn new(files: &Files, json: &Value) -> Result<Self> {
        let damaged = |error| files.damaged("tokenizer.json", error);
        let mut tokenizer = Tokenizer::from_bytes(json.to_string()).map_err(damaged)?;
        tokenizer.with_padding(None);
        tokenizer.with_truncation(None).map_err(damaged)?;

        let model = &json["model"];
        let names = model["unk_token"].as_str().into_iter().chain(WORD_MARKS);
        let mut empty_tokens: Vec<u32> = names
            .filter_map(|name| tokenizer.token_to_id(name))
            .collect();
        empty_tokens.extend(model["unk_id"].as_u64().map(|id| id as u32));
        let word_mark = WORD_MARKS
            .into_iter()
            .find(|mark| tokenizer.token_to_id(&format!("{mark}a")).is_some());
        let tokens = |text: &str| Some(tokenizer.encode_fast(text, false).ok()?.get_ids().to_vec());
        Ok(Self {
            ignores_case: tokens("A") == tokens("a"),
            word_mark: word_mark.unwrap_or_default(),
            checked_words: Pool::default(),
            empty_tokens,
            tokenizer,
        })
    }

    /// Whether at most half of a sample of `text` is misread. A lost letter counts several times, since
    /// texts that differ only in such letters get the very same vector. Punctuation does not count:
    /// every model knows it, and it says nothing.
    pub fn can_read(&self, text: &str) -> bool {
        let mut total = 0;
        let mut unchecked = 0;
        let mut rare_words = Vec::new();
        let mut buffer = String::new();
        for word in sample(text).flat_map(|part| part.split(is_separator)) {
            let letters = letters(word);
            total += letters;
            let is_fragment = letters == 1 || is_number(word);
            if is_fragment || (letters > 1 && !self.is_one_token(word, &mut buffer)) {
                unchecked += letters * weight_of_loss(word);
                rare_words.push(word);
            }
        }
        // Tokenising is slow, so it stops as soon as the remaining words cannot change the answer.
        let mut misread = Misread::default();
        self.checked_words.lend(|checked| {
            for word in rare_words {
                let worst = misread.lost_weight + unchecked + misread.fragmented_letters;
                if 2 * worst <= total || misread.is_most_of(total) {
                    break;
                }
                checked.with(word, || self.check(word), |of_word| misread.add(of_word));
                unchecked -= letters(word) * weight_of_loss(word);
            }
        });
        total > 0 && !misread.is_most_of(total)
    }

    fn is_one_token(&self, word: &str, buffer: &mut String) -> bool {
        buffer.clear();
        buffer.extend([self.word_mark, word]);
        if self.ignores_case {
            buffer.make_ascii_lowercase();
        }
        self.tokenizer.token_to_id(buffer).is_some()
    }

    fn check(&self, word: &str) -> Misread {
        let encoding = self.tokenizer.encode(word, false).unwrap_or_default();
        let mut pieces = 0;
        let mut known = 0;
        // Several tokens can come from one character, so their spans may overlap.
        let mut counted = 0;
        for (token, &(start, end)) in encoding.get_ids().iter().zip(encoding.get_offsets()) {
            if !self.empty_tokens.contains(token) {
                pieces += 1;
                known += word.get(start.max(counted)..end).map_or(0, letters);
                counted = counted.max(end);
            }
        }
        let mut misread = Misread {
            lost_weight: (letters(word) - known) * weight_of_loss(word),
            ..Misread::default()
        };
        // With BERT's vocabulary, a piece of DNA averages 2.3 letters, and one of a digest 1.5.
        let is_fragmented = if pieces < 3 {
            known < 2 * pieces
        } else {
            4 * known < 11 * pieces
        };
        if is_fragmented || is_number(word) {
            misread.fragmented_letters = known;
            misread.fragments = pieces;
        }
        misread
    }
}

impl Misread {
    fn add(&mut self, other: &Self) {
        self.lost_weight += other.lost_weight;
        self.fragmented_letters += other.fragmented_letters;
        self.fragments += other.fragments;
    }

    fn is_most_of(&self, total: usize) -> bool {
        let mut weight = self.lost_weight;
        if self.fragments >= MIN_FRAGMENTS {
            weight += self.fragmented_letters;
        }
        2 * weight > total
    }
}

/// How many times a letter of `word` counts if the model has no token for it. A little of another script often carries the
/// meaning of a text, as after a prompt in English, so it counts for more than a rare word does.
fn weight_of_loss(word: &str) -> usize {
    if word.is_ascii() { 2 } else { 4 }
}

/// Whether `word` is a decimal or a hexadecimal number.
fn is_number(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_hexdigit())
        && word.bytes().any(|byte| byte.is_ascii_digit())
}

/// The length of `word`, in which a character that stands for a syllable counts as several letters.
fn letters(word: &str) -> usize {
    let worth = |character| match character {
        // Chinese characters and Hangul.
        '\u{3400}'..='\u{9fff}' | '\u{ac00}'..='\u{d7a3}' | '\u{20000}'..='\u{3ffff}' => 3,
        // Emoji.
        '\u{2600}'..='\u{27bf}' | '\u{1f300}'..='\u{1faff}' => 3,
        // Kana.
        '\u{3040}'..='\u{30ff}' => 2,
        _ => 1,
    };
    word.chars().map(worth).sum()
}

/// A short text whole, and of a long one a few evenly spaced stretches, since its opening may be a
/// header in another script. A stretch is longer than the longest word that WordPiece reads.
fn sample(text: &str) -> impl Iterator<Item = &str> {
    const STRETCHES: usize = 6;
    const STRETCH_BYTES: usize = 128;
    let is_short = text.len() <= STRETCHES * STRETCH_BYTES;
    let count = if is_short { 1 } else { STRETCHES };
    let bytes = if is_short { text.len() } else { STRETCH_BYTES };
    (0..count).map(move |at| {
        let start = text.floor_char_boundary(text.len() / count * at);
        head(&text[start..], bytes)
    })
}

fn is_separator(c: char) -> bool {
    // These are the common marks of Latin, Arabic, Indic and East Asian writing.
    let is_mark = matches!(c,
        '¡' | '«' | '·' | '»' | '¿' | '،' | '؟' | '।' | '॥' | '！' | '（' | '）' | '，' | '：' | '？'
        | '\u{2010}'..='\u{205e}' | '\u{3001}'..='\u{3002}' | '\u{3008}'..='\u{3011}');
    is_mark || c.is_whitespace() || c.is_ascii_punctuation()
}
