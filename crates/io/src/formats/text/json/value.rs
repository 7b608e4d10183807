//! A parsed JSON value, which is a view of its text and of the parser's list of nodes.

use std::borrow::Cow;

use memchr::memchr_iter;

use super::numbers::Numbers;
use super::strings::{Escapes, unescape};

#[derive(Clone, Copy, Debug)]
pub(super) enum JsonKind {
    Null,
    Boolean,
    Number(Numbers),
    String(Escapes),
    Array(Items),
    Object,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Items {
    /// Only numbers and nulls, which are left in the array's text. A node for each would take over
    /// ten times the memory of that text. `kinds` is `None` if there is no number among them.
    Numbers { count: u32, kinds: Option<Numbers> },
    /// This many values, each of which has a node.
    Values(u32),
}

/// A value or a key. The nodes of all that an array or an object holds come right after its own.
#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    pub kind: JsonKind,
    /// The positions of its text. No text is as long as 4 GiB.
    pub start: u32,
    pub end: u32,
    /// How many of the nodes after it are inside it.
    pub inner: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Json<'a> {
    pub text: &'a str,
    pub kind: JsonKind,
    inner: Values<'a>,
}

pub(super) type JsonEntry<'a> = (Cow<'a, str>, Json<'a>);

/// The values that follow one another in some nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Values<'a> {
    /// All the text that was parsed.
    pub source: &'a str,
    pub nodes: &'a [Node],
}

impl<'a> Iterator for Values<'a> {
    type Item = Json<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Json<'a>> {
        let source = self.source;
        let node = self.nodes.split_off_first()?;
        let nodes = self.nodes.split_off(..node.inner as usize)?;
        Some(Json {
            text: &source[node.start as usize..node.end as usize],
            kind: node.kind,
            inner: Values { source, nodes },
        })
    }
}

/// The keys and values of an object.
#[derive(Clone, Default)]
pub(super) struct Entries<'a>(Values<'a>);

impl<'a> Iterator for Entries<'a> {
    type Item = JsonEntry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<JsonEntry<'a>> {
        Some((self.0.next()?.as_text(), self.0.next()?))
    }
}

impl<'a> Json<'a> {
    /// Returns a string's characters, or any other value as it was written.
    #[inline(always)]
    pub fn as_text(&self) -> Cow<'a, str> {
        match self.kind {
            JsonKind::String(Escapes::None) => Cow::Borrowed(self.unquoted()),
            JsonKind::String(_) => Cow::Owned(self.text_in(&mut Vec::new()).to_owned()),
            _ => Cow::Borrowed(self.text),
        }
    }

    /// Returns the same as [`Self::as_text`], but decodes any escapes into `buffer`.
    pub fn text_in<'b>(&'b self, buffer: &'b mut Vec<u8>) -> &'b str {
        match self.kind {
            JsonKind::String(Escapes::None) => self.unquoted(),
            JsonKind::String(_) => unescape(self.unquoted(), buffer),
            _ => self.text,
        }
    }

    #[inline(always)]
    fn unquoted(&self) -> &'a str {
        &self.text[1..self.text.len() - 1]
    }

    pub fn is_null(&self) -> bool {
        matches!(self.kind, JsonKind::Null)
    }

    /// Returns whether any string in the value has half a surrogate pair.
    pub fn has_half_pair(&self) -> bool {
        let has_one = |kind| matches!(kind, JsonKind::String(Escapes::HalfPair));
        has_one(self.kind) || self.inner.nodes.iter().any(|node| has_one(node.kind))
    }

    /// Returns the length of an array.
    pub fn item_count(&self) -> Option<usize> {
        match self.kind {
            JsonKind::Array(Items::Numbers { count, .. } | Items::Values(count)) => {
                Some(count as usize)
            }
            _ => None,
        }
    }

    /// Gives the text of each item, or `None` for a null, if this is an array of only numbers and nulls.
    pub fn numbers(&self) -> Option<impl Iterator<Item = Option<&'a str>> + use<'a>> {
        let JsonKind::Array(Items::Numbers { count, .. }) = self.kind else {
            return None;
        };
        let text = self.text;
        let ends = memchr_iter(b',', text.as_bytes()).chain([text.len() - 1]);
        let mut start = 1;
        Some(ends.take(count as usize).map(move |end| {
            let item = text[start..end].trim_ascii();
            start = end + 1;
            (item != "null").then_some(item)
        }))
    }

    /// Gives the items of an array, unless they are only numbers and nulls.
    pub fn values(&self) -> Values<'a> {
        match self.kind {
            JsonKind::Array(_) => self.inner,
            _ => Values::default(),
        }
    }

    /// Gives the items of any array.
    pub fn items(&self) -> Option<impl Iterator<Item = Self> + use<'a>> {
        let item = |number: Option<&'a str>| {
            let scanned = number.and_then(|text| Numbers::scan(text.as_bytes()));
            Self {
                text: number.unwrap_or("null"),
                kind: scanned.map_or(JsonKind::Null, |(_, kind)| JsonKind::Number(kind)),
                inner: Values::default(),
            }
        };
        self.item_count()?;
        let numbers = self.numbers().into_iter().flatten().map(item);
        Some(self.values().chain(numbers))
    }

    pub fn entries(&self) -> Option<Entries<'a>> {
        matches!(self.kind, JsonKind::Object).then_some(Entries(self.inner))
    }

    /// Returns the value of `key`. If there are two, the last counts, as in Python.
    pub fn get(&self, key: &str) -> Option<Self> {
        let found = self.entries()?.filter(|(own, _)| own == key).last();
        found.map(|(_, value)| value)
    }
}
