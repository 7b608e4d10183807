//! Parses JSON as Python writes it.
//!
//! `serde_json` refuses NaN, Infinity and half a surrogate pair, all of which `json.dumps` writes,
//! and it rounds wide integers. Here each value keeps its own text, and nothing is decoded until it
//! is asked for.

use std::borrow::Cow;

use super::nesting::Nesting;
use super::numbers::Numbers;
use super::strings::{self, StringFault};
use super::value::{Items, Json, JsonKind, Node, Values};

const MAX_DEPTH: usize = 64;
pub(super) const UNCLOSED_STRING: &str = "a string is not closed";

#[derive(Debug)]
pub(super) struct SyntaxError {
    /// The position of the fault, in bytes from the start of the text.
    pub at: usize,
    pub problem: &'static str,
    /// The innermost key whose value was being read.
    pub key: Option<String>,
}

type Parsed<T> = Result<T, Box<SyntaxError>>;

/// How much of a text the parser makes nodes for.
#[derive(Clone, Copy)]
pub(super) enum Extent<'a> {
    All,
    /// The contents of objects and arrays that are more than this deep are only checked.
    Levels(usize),
    /// The text has been checked before, and only some keys of its outermost object are wanted. An
    /// object or an array under any other is passed over, and given as null.
    Keys(&'a dyn Fn(&str) -> bool),
}

/// Holds the nodes of the last text that it parsed, so that the next needs no allocation.
#[derive(Default)]
pub(super) struct Parser(Vec<Node>);

impl Parser {
    pub fn parse<'a>(&'a mut self, text: &'a str, extent: Extent) -> Parsed<Json<'a>> {
        self.0.clear();
        let mut cursor = Cursor {
            text,
            at: 0,
            extent,
            nodes: &mut self.0,
        };
        cursor.value(0)?;
        if cursor.peek().is_some() {
            return cursor.fail("there is more after the value");
        }
        Ok(first_value(text, &self.0))
    }
}

fn first_value<'a>(source: &'a str, nodes: &'a [Node]) -> Json<'a> {
    let mut values = Values { source, nodes };
    values.next().expect("a value that was parsed has a node")
}

struct Cursor<'a> {
    text: &'a str,
    at: usize,
    extent: Extent<'a>,
    nodes: &'a mut Vec<Node>,
}

impl<'a> Cursor<'a> {
    #[cold]
    fn fail<T>(&self, problem: &'static str) -> Parsed<T> {
        Err(Box::new(SyntaxError {
            at: self.at,
            problem,
            key: None,
        }))
    }

    #[inline(always)]
    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Returns the next byte that is not a space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            let byte = *self.text.as_bytes().get(self.at)?;
            if !byte.is_ascii_whitespace() {
                return Some(byte);
            }
            self.at += 1;
        }
    }

    #[inline(always)]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    /// Adds a node for the next `length` bytes, and moves past them.
    #[inline(always)]
    fn push(&mut self, kind: JsonKind, length: usize) {
        self.nodes.push(Node {
            kind,
            start: self.at as u32,
            end: (self.at + length) as u32,
            inner: 0,
        });
        self.at += length;
    }

    #[inline(always)]
    fn value(&mut self, depth: usize) -> Parsed<()> {
        match self.peek() {
            Some(b'[' | b'{') => self.container(depth),
            Some(b'"') => self.string(),
            _ => {
                let Some((length, kind)) = word(self.rest()) else {
                    return self.fail("a value is missing or misspelled");
                };
                self.push(kind, length);
                Ok(())
            }
        }
    }

    fn container(&mut self, depth: usize) -> Parsed<()> {
        if depth >= MAX_DEPTH {
            return self.fail("values are nested more than 64 deep");
        }
        let is_array = self.rest()[0] == b'[';
        if is_array && let Some((length, items)) = array_of_numbers(self.rest()) {
            self.push(JsonKind::Array(items), length);
            return Ok(());
        }
        let close = if is_array { b']' } else { b'}' };
        let keeps_contents = !matches!(self.extent, Extent::Levels(levels) if depth >= levels);
        let own = self.nodes.len();
        self.push(JsonKind::Object, 1);
        let mut count = 0;
        let mut is_closed = self.eat(close);
        while !is_closed {
            if is_array {
                self.value(depth + 1)?;
            } else {
                self.entry(depth + 1)?;
            }
            if keeps_contents {
                count += 1;
            } else {
                self.nodes.truncate(own + 1);
            }
            is_closed = self.eat(close);
            if !is_closed && !self.eat(b',') {
                return self.fail("a comma or a closing bracket is missing");
            }
        }
        let inner = self.nodes.len() - own - 1;
        let node = &mut self.nodes[own];
        node.end = self.at as u32;
        node.inner = inner as u32;
        if is_array {
            node.kind = JsonKind::Array(Items::Values(count));
        }
        Ok(())
    }

    #[inline(always)]
    fn entry(&mut self, depth: usize) -> Parsed<()> {
        if self.peek() != Some(b'"') {
            return self.fail("a key in double quotes is missing");
        }
        let key_node = self.nodes.len();
        self.string()?;
        let value = if !self.eat(b':') {
            self.fail("a colon is missing")
        } else if depth == 1 && self.pass_over_unwanted(key_node) {
            Ok(())
        } else {
            self.value(depth)
        };
        value.map_err(|mut error| {
            error
                .key
                .get_or_insert_with(|| self.key(key_node).into_owned());
            error
        })
    }

    fn key(&self, node: usize) -> Cow<'_, str> {
        first_value(self.text, &self.nodes[node..]).as_text()
    }

    /// Moves past the next value if it is an object or an array whose key is not wanted, and
    /// returns whether it has.
    fn pass_over_unwanted(&mut self, key_node: usize) -> bool {
        if let Extent::Keys(is_wanted) = self.extent
            && let Some(b'[' | b'{') = self.peek()
            && !is_wanted(&self.key(key_node))
            && let Some(length) = Nesting::default().scan(self.rest())
        {
            self.push(JsonKind::Null, length);
            return true;
        }
        false
    }

    #[inline(always)]
    fn string(&mut self) -> Parsed<()> {
        match strings::scan(&self.rest()[1..]) {
            Ok((length, escapes)) => {
                self.push(JsonKind::String(escapes), length + 2);
                Ok(())
            }
            Err(StringFault::Unclosed) => self.fail(UNCLOSED_STRING),
            Err(StringFault::BadEscape(at)) => {
                self.at += 1 + at;
                self.fail("a backslash starts no escape")
            }
        }
    }
}

/// Reads the number, Boolean or null that `text` starts with, and returns its length and its kind.
#[inline(always)]
fn word(text: &[u8]) -> Option<(usize, JsonKind)> {
    let (length, kind) = match text {
        [b'n', b'u', b'l', b'l', ..] => (4, JsonKind::Null),
        [b't', b'r', b'u', b'e', ..] => (4, JsonKind::Boolean),
        [b'f', b'a', b'l', b's', b'e', ..] => (5, JsonKind::Boolean),
        _ => Numbers::scan(text).map(|(length, kind)| (length, JsonKind::Number(kind)))?,
    };
    match text.get(length) {
        Some(b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'+' | b'-' | b'.') => None,
        _ => Some((length, kind)),
    }
}

/// Reads the array that `text` starts with and returns its length in bytes, if it holds only
/// numbers and nulls.
fn array_of_numbers(text: &[u8]) -> Option<(usize, Items)> {
    let mut rest = text[1..].trim_ascii_start();
    let mut count = 0;
    let mut kinds = Numbers::default();
    let mut has_number = false;
    while *rest.first()? != b']' {
        if count > 0 {
            rest = rest.strip_prefix(b",")?.trim_ascii_start();
        }
        let length = if rest.starts_with(b"null") {
            4
        } else {
            let (length, kind) = Numbers::scan(rest)?;
            kinds.absorb(kind);
            has_number = true;
            length
        };
        rest = rest[length..].trim_ascii_start();
        count += 1;
    }
    let kinds = has_number.then_some(kinds);
    Some((text.len() - rest.len() + 1, Items::Numbers { count, kinds }))
}
