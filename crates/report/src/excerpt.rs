//! Cuts a long text down to the surroundings of what is marked in it.

use std::cmp::Reverse;
use std::ops::Range;

use serde::Serialize;

use crate::comparison::Comparison;

/// A text of up to this many bytes is shown whole.
const WHOLE_BYTES: usize = 600;
/// Of a longer one, the surroundings of this many places are shown.
const MOST_PLACES: usize = 3;
const CONTEXT_BYTES: usize = 90;
/// A longer passage is shown by its start and its end.
const PASSAGE_BYTES: usize = 400;
/// How far a cut is moved to fall between two words.
const SLACK_BYTES: usize = 20;

#[derive(Debug, Serialize)]
#[serde(tag = "kind", content = "text", rename_all = "lowercase")]
pub(crate) enum Piece<'a> {
    Plain(&'a str),
    Marked(&'a str),
    /// Some text is left out here.
    Gap,
}

/// The start of `text`, with nothing marked.
pub(crate) fn opening(text: &str) -> Vec<Piece<'_>> {
    pieces(text, Vec::new(), Vec::new())
}

/// Shows both texts around the same places, which are the largest, since those say most about whether to drop a row.
pub(crate) fn excerpts<'a>(texts: [&'a str; 2], comparison: &Comparison) -> [Vec<Piece<'a>>; 2] {
    let mut largest = Vec::from_iter(&comparison.places);
    largest.sort_by_key(|[own, other]| Reverse(own.len() + other.len()));
    largest.truncate(MOST_PLACES);
    [0, 1].map(|side| {
        let shown = largest.iter().map(|place| place[side].clone());
        let marks = comparison.places.iter().map(|place| place[side].clone());
        pieces(texts[side], shown.collect(), marks.collect())
    })
}

fn pieces(text: &str, shown: Vec<Range<usize>>, marks: Vec<Range<usize>>) -> Vec<Piece<'_>> {
    let marks = merged(marks, 0);
    let mut pieces = Vec::new();
    let mut end = 0;
    for window in windows(text, shown) {
        if !text[end..window.start].trim().is_empty() {
            pieces.push(Piece::Gap);
        }
        end = window.start;
        for mark in &marks {
            let mark = mark.start.max(end)..mark.end.min(window.end);
            if !mark.is_empty() {
                pieces.push(Piece::Plain(&text[end..mark.start]));
                end = mark.end;
                pieces.push(Piece::Marked(&text[mark]));
            }
        }
        pieces.push(Piece::Plain(&text[end..window.end]));
        end = window.end;
    }
    if !text[end..].trim().is_empty() {
        pieces.push(Piece::Gap);
    }
    pieces
}

/// The ranges of `text` to show for `places`, in order and apart.
fn windows(text: &str, places: Vec<Range<usize>>) -> Vec<Range<usize>> {
    let mut windows = Vec::new();
    if text.len() <= WHOLE_BYTES {
        windows.push(0..text.len());
    } else if places.is_empty() {
        windows.push(0..cut_near(text, WHOLE_BYTES / 2));
    } else {
        for place in places {
            let start = cut_near(text, place.start.saturating_sub(CONTEXT_BYTES));
            let end = cut_near(text, place.end + CONTEXT_BYTES);
            if place.len() <= PASSAGE_BYTES {
                windows.push(start..end);
            } else {
                windows.push(start..cut_near(text, place.start + PASSAGE_BYTES / 2));
                windows.push(cut_near(text, place.end - PASSAGE_BYTES / 2)..end);
            }
        }
    }
    merged(windows, 2 * SLACK_BYTES)
}

/// Returns a place to cut `text` at or a little after `at`, between two words if that is near.
fn cut_near(text: &str, at: usize) -> usize {
    let at = text.ceil_char_boundary(at.min(text.len()));
    let near = text[at..].char_indices();
    let mut near = near.take_while(|&(offset, _)| at > 0 && offset < SLACK_BYTES);
    match near.find(|(_, character)| character.is_whitespace()) {
        Some((offset, _)) => at + offset,
        None if text.len() - at < SLACK_BYTES => text.len(),
        None => at,
    }
}

/// Sorts `ranges`, and joins those that are no more than `gap` apart.
fn merged(mut ranges: Vec<Range<usize>>, gap: usize) -> Vec<Range<usize>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|later, earlier| {
        let is_near = later.start <= earlier.end + gap;
        if is_near {
            earlier.end = earlier.end.max(later.end);
        }
        is_near
    });
    ranges
}
