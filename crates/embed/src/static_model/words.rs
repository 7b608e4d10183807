//! Tokenises a text word by word, and remembers each word's tokens. The tokens are the tokenizer's own.

use serde_json::Value;
use tokenizers::Tokenizer;

use super::cuts::Cuts;
use crate::memo::{Memo, Pool};

/// A word here is whatever lies between two [`Cuts`].
pub(super) struct WordTokens {
    cuts: Cuts,
    /// The longest stretch without a space of each added token, such as `<s>`.
    added: Vec<String>,
    /// Whether each byte is the first of something in `added`.
    starts_added: [bool; 256],
    memos: Pool<Memos>,
}

/// A word has other tokens at the opening of a text, where a tokenizer may put a space before it.
#[derive(Default)]
struct Memos {
    opening: Memo<Box<[u32]>>,
    later: Memo<Box<[u32]>>,
}

impl WordTokens {
    /// `None` if the tokenizer that `json` describes cannot be run word by word.
    pub fn new(json: &Value) -> Option<Self> {
        let cuts = Cuts::of(json)?;
        let mut added = Vec::new();
        let mut starts_added = [false; 256];
        for token in json["added_tokens"].as_array().into_iter().flatten() {
            // An added token may be matched after spaces have become marks, so its spaces prove nothing.
            let content = token["content"].as_str()?;
            let longest = content.split([' ', '▁']).max_by_key(|part| part.len());
            let sought = match longest.filter(|part| !part.is_empty()) {
                Some(part) => part,
                None if json["pre_tokenizer"]["type"] == "ByteLevel" => content,
                None => return None,
            };
            starts_added[usize::from(*sought.as_bytes().first()?)] = true;
            added.push(sought.to_owned());
        }
        Some(Self {
            cuts,
            added,
            starts_added,
            memos: Pool::default(),
        })
    }

    /// The tokens that `tokenizer` gives `text`, without special ones around them.
    pub fn encode(&self, tokenizer: &Tokenizer, text: &str) -> Vec<u32> {
        let encode = |text: &str| -> Box<[u32]> {
            // `Model::embed` makes an error of this, as it does when model2vec-rs panics here.
            let encoding = tokenizer.encode_fast(text, false);
            encoding.expect("the tokenizer failed").get_ids().into()
        };
        // What follows an added token is tokenised as if it opened a text.
        if self.may_hold_added_token(text) {
            return encode(text).into();
        }
        let mut tokens = Vec::with_capacity(text.len() / 3);
        self.memos.lend(|Memos { opening, later }| {
            let mut start = self.cuts.next(text, 0);
            let first = &text[..start];
            opening.with(
                first,
                || encode(first),
                |known| tokens.extend_from_slice(known),
            );
            while start < text.len() {
                let end = self.cuts.next(text, start);
                // The character before the word takes the place at the opening, and its tokens are then dropped.
                let encode_later = || {
                    let from = text.floor_char_boundary(start - 1);
                    let lead = &text[from..start];
                    let skipped = opening.with(lead, || encode(lead), |known| known.len());
                    encode(&text[from..end])[skipped..].into()
                };
                later.with(&text[start..end], encode_later, |known| {
                    tokens.extend_from_slice(known)
                });
                start = end;
            }
        });
        tokens
    }

    fn may_hold_added_token(&self, text: &str) -> bool {
        let bytes = text.as_bytes();
        (0..bytes.len())
            .filter(|&at| self.starts_added[usize::from(bytes[at])])
            .any(|at| {
                self.added
                    .iter()
                    .any(|token| bytes[at..].starts_with(token.as_bytes()))
            })
    }
}
