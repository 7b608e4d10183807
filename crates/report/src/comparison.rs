//! Finds where two texts differ, or where one holds the other.

use std::collections::HashMap;
use std::ops::Range;

use sieve_shingles::{normalise, word_spans};
use similar::{Algorithm, DiffTag, capture_diff_slices};

/// A true diff takes up to the square of its length, so it is used only if the texts differ within this many tokens.
const MOST_DIFFED: usize = 600;
/// In longer texts, a token counts as shared if it is in a run of this many that both have.
const SHARED_RUN: usize = 5;
/// A run that short may be shared by chance. One of this many tokens shows where the other text has the same passage.
const SURE_RUN: usize = 16;
/// How many tokens before a difference are searched for such a run.
const SURE_REACH: usize = 200;

/// A place in each of the two texts, as a range of tokens or of bytes. One is empty if only the other text has words there.
pub(crate) type Place = [Range<usize>; 2];

/// The places to mark in two texts, and what to say of them.
pub(crate) struct Comparison {
    /// These are ranges of bytes.
    pub places: Vec<Place>,
    pub note: String,
}

/// A text as numbers, each of which stands for a word or a sign.
struct Tokens {
    numbers: Vec<u32>,
    spans: Vec<Range<usize>>,
}

impl Tokens {
    /// Numbers the `spans` of two texts alike. Those for which `spell` gives the same string are equal.
    fn of_both(
        texts: [&str; 2],
        spans: fn(&str) -> Vec<Range<usize>>,
        spell: fn(&str) -> String,
    ) -> [Self; 2] {
        let mut known = HashMap::new();
        texts.map(|text| {
            let spans = spans(text);
            let number = |span: &Range<usize>| {
                let next = known.len() as u32;
                *known.entry(spell(&text[span.clone()])).or_insert(next)
            };
            Self {
                numbers: spans.iter().map(number).collect(),
                spans,
            }
        })
    }

    fn bytes(&self, tokens: &Range<usize>) -> Range<usize> {
        if tokens.is_empty() {
            let before = tokens.start.checked_sub(1);
            let end = before.map_or(0, |before| self.spans[before].end);
            return end..end;
        }
        self.spans[tokens.start].start..self.spans[tokens.end - 1].end
    }
}

fn in_bytes(places: &[Place], [a, b]: &[Tokens; 2]) -> Vec<Place> {
    let place = |[own, other]: &Place| [a.bytes(own), b.bytes(other)];
    places.iter().map(place).collect()
}

/// The words of `text`, and each other character but spaces. A sign may be all that tells two programs or sums apart.
fn words_and_signs(text: &str) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    let mut end = 0;
    let past_the_end = text.len()..text.len();
    for word in word_spans(text).into_iter().chain([past_the_end]) {
        let between = text[end..word.start].char_indices();
        let signs = between.filter(|(_, sign)| !sign.is_whitespace());
        spans.extend(signs.map(|(at, sign)| end + at..end + at + sign.len_utf8()));
        end = word.end;
        spans.extend((!word.is_empty()).then_some(word));
    }
    spans
}

fn plural(count: usize, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", crate::page::with_commas(count as u64))
}

/// Marks what each text has and the other lacks.
pub(crate) fn differences(texts: [&str; 2]) -> Comparison {
    let unmarked = |note: &str| Comparison {
        places: Vec::new(),
        note: note.to_owned(),
    };
    if texts.contains(&"") {
        return unmarked("");
    }
    if texts[0] == texts[1] {
        return unmarked("The texts are the same.");
    }
    // Marking each change of case would bury the differences that count.
    let tokens = Tokens::of_both(texts, words_and_signs, str::to_lowercase);
    let [a, b] = [&tokens[0].numbers[..], &tokens[1].numbers[..]];
    if a == b {
        let [own, other] = texts.map(|text| text.chars().filter(|sign| !sign.is_whitespace()));
        if own.eq(other) {
            return unmarked("The texts differ only in their spacing.");
        }
        return unmarked("The texts differ only in their case or spacing.");
    }
    let start = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let ends = a[start..].iter().rev().zip(b[start..].iter().rev());
    let end = ends.take_while(|(a, b)| a == b).count();
    let middle = [start..a.len() - end, start..b.len() - end];
    let is_short = middle.iter().all(|own| own.len() <= MOST_DIFFED);
    let places = if middle.iter().any(Range::is_empty) {
        vec![middle]
    } else if is_short {
        diffed(&a[middle[0].clone()], &b[middle[1].clone()], start)
    } else {
        unshared(a, b)
    };
    if places.is_empty() {
        return Comparison {
            places: in_bytes(&[[start..start + 1, start..start + 1]], &tokens),
            note: "The texts have the same passages, moved or repeated. The first difference is marked.".to_owned(),
        };
    }
    let marked: usize = places.iter().flatten().map(Range::len).sum();
    let share = (100.0 * marked as f64 / (a.len() + b.len()) as f64).round();
    let amount = if share < 1.0 {
        "under 1".to_owned()
    } else {
        share.to_string()
    };
    let mut note = format!(
        "The texts differ in {} ({amount}% of their length).",
        plural(places.len(), "place")
    );
    if without_places(a, &places, 0) != without_places(b, &places, 1) {
        note += " That leaves out passages which are moved or repeated, and those are not marked.";
    }
    Comparison {
        note,
        places: in_bytes(&places, &tokens),
    }
}

/// Returns those of `tokens` that are in none of `places`. `side` says which of the two texts they are.
fn without_places(tokens: &[u32], places: &[Place], side: usize) -> Vec<u32> {
    let mut rest = Vec::from_iter(tokens.iter().copied().map(Some));
    for place in places {
        rest[place[side].clone()].fill(None);
    }
    rest.into_iter().flatten().collect()
}

/// Compares two runs of tokens, which both start at `start` in their texts.
fn diffed(a: &[u32], b: &[u32], start: usize) -> Vec<Place> {
    let mut places = Vec::new();
    let mut ends = [start, start];
    for step in capture_diff_slices(Algorithm::Myers, a, b) {
        let (tag, own, other) = step.as_tag_tuple();
        let place = [ends[0]..ends[0] + own.len(), ends[1]..ends[1] + other.len()];
        ends = [place[0].end, place[1].end];
        if tag != DiffTag::Equal {
            places.push(place);
        }
    }
    places
}

/// For each of `own`, a position of `other` that matches it within a shared run of `length` tokens, if there is one.
fn counterparts(own: &[u32], other: &[u32], length: usize) -> Vec<Option<usize>> {
    let mut starts = HashMap::new();
    for (start, run) in other.windows(length).enumerate() {
        starts.entry(run).or_insert(start);
    }
    let mut found = vec![None; own.len()];
    let mut last_start: Option<usize> = None;
    for (at, run) in own.windows(length).enumerate() {
        // A phrase may be in the other text many times, and the one that goes on from the last match is the likeliest.
        let next = last_start.map(|start| start + 1);
        let next = next.filter(|&start| other.get(start..start + length) == Some(run));
        last_start = next.or_else(|| starts.get(run).copied());
        if let Some(start) = last_start {
            for offset in 0..length {
                found[at + offset] = Some(start + offset);
            }
        }
    }
    found
}

/// The longest ranges of `counterparts` whose tokens all have one, or all have none.
fn runs(counterparts: &[Option<usize>], are_shared: bool) -> Vec<Range<usize>> {
    let mut runs = Vec::new();
    let mut start = 0;
    for run in counterparts.chunk_by(|a, b| a.is_some() == b.is_some()) {
        if run[0].is_some() == are_shared {
            runs.push(start..start + run.len());
        }
        start += run.len();
    }
    runs
}

/// The position in the other text that follows the last long shared run before `run`, if there is one nearby.
fn sure_anchor(counterparts: &[Option<usize>], run: &Range<usize>) -> Option<usize> {
    let before = &counterparts[run.start.saturating_sub(SURE_REACH)..run.start];
    let is_next = |pair: &[Option<usize>]| pair[0].is_some_and(|at| pair[1] == Some(at + 1));
    let sure = (before.windows(SURE_RUN)).rfind(|own| own.windows(2).all(is_next))?;
    sure[SURE_RUN - 1].map(|at| at + 1)
}

/// Finds the tokens that are in no shared run, in a time that grows only as the length of the texts.
fn unshared(a: &[u32], b: &[u32]) -> Vec<Place> {
    let in_b = counterparts(a, b, SHARED_RUN);
    let in_a = counterparts(b, a, SHARED_RUN);
    // A run that the other text lacks would stand there after the counterpart of the token before it.
    let anchor = |counterparts: &[Option<usize>], run: &Range<usize>| {
        let before = run.start.checked_sub(1).and_then(|at| counterparts[at]);
        before.map_or(0, |at| at + 1)
    };
    let only_in_b = runs(&in_a, false).into_iter();
    let mut only_in_b: HashMap<_, _> = only_in_b.map(|run| (run.start, run)).collect();
    let mut places = Vec::new();
    for run in runs(&in_b, false) {
        let near = anchor(&in_b, &run);
        let at = sure_anchor(&in_b, &run).unwrap_or(near);
        places.push([run, only_in_b.remove(&near).unwrap_or(at..at)]);
    }
    for run in only_in_b.into_values() {
        let at = sure_anchor(&in_a, &run).unwrap_or_else(|| anchor(&in_a, &run));
        places.push([at..at, run]);
    }
    places.sort_by_key(|[own, other]| (own.start, own.end, other.start));
    places
}

/// Marks the words that are in the shingles which a row shares with a reference. `texts` are theirs, in that order.
pub(crate) fn shared_passages(texts: [&str; 2], ngram: usize) -> Comparison {
    let tokens = Tokens::of_both(texts, word_spans, normalise);
    let [row, reference] = [&tokens[0].numbers[..], &tokens[1].numbers[..]];
    let length = ngram.min(reference.len()).max(1);
    let in_reference = counterparts(row, reference, length);
    let leaked = runs(&counterparts(reference, row, length), true);
    let words: usize = leaked.iter().map(Range::len).sum();
    let mut places = Vec::new();
    for run in runs(&in_reference, true) {
        let at = in_reference[run.start].unwrap_or(0);
        let holder = leaked.get(leaked.partition_point(|passage| passage.end <= at));
        places.push([run, holder.cloned().unwrap_or(at..at)]);
    }
    let mut note = String::new();
    if words > 0 {
        note = format!(
            "The row has {} of the reference's {}.",
            crate::page::with_commas(words as u64),
            plural(reference.len(), "word")
        );
    }
    Comparison {
        places: in_bytes(&places, &tokens),
        note,
    }
}
