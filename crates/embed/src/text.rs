//! What both kinds of model do with a text, apart from embedding it.

/// The vectors of some texts.
#[derive(Clone, Debug, Default)]
pub struct Embedded {
    /// One vector after another.
    pub values: Vec<f32>,
    /// One for each text.
    pub readings: Vec<Reading>,
}

/// How much of a text its vector stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// All of it.
    Whole,
    /// Only its opening, since it is longer than the model takes.
    Cut,
    /// Little or none, since most of it is outside the model's vocabulary, as emoji and other
    /// scripts may be. Unrelated texts of this kind can have the same vector.
    Unknown,
}

/// At most `bytes` of `text`, ending between words if there is a gap near the end.
pub(crate) fn head(text: &str, bytes: usize) -> &str {
    if text.len() <= bytes {
        return text;
    }
    let head = &text[..text.floor_char_boundary(bytes)];
    let gap = head.rfind(char::is_whitespace).filter(|&at| at > bytes / 2);
    &head[..gap.unwrap_or(head.len())]
}

/// Whether most of `text` is in words that the model does not know, judged by a sample.
/// Punctuation does not count: every model knows it, and it says nothing.
pub(crate) fn is_mostly_unknown(text: &str, knows: impl Fn(&str) -> bool) -> bool {
    if sample(text).all(str::is_ascii) {
        return false;
    }
    let words = || sample(text).flat_map(|part| part.split(is_separator));
    let length = |word: &str| word.chars().count();
    let total: usize = words().map(length).sum();
    let mut known: usize = words().filter(|word| word.is_ascii()).map(str::len).sum();
    for word in words().filter(|word| !word.is_ascii()) {
        if 2 * known >= total {
            break;
        }
        known += if knows(word) { length(word) } else { 0 };
    }
    2 * known < total
}

/// A short text whole, and of a long one a few evenly spaced stretches: its opening may be a
/// header in another script.
fn sample(text: &str) -> impl Iterator<Item = &str> {
    const STRETCHES: usize = 8;
    const STRETCH_BYTES: usize = 96;
    let (count, bytes) = match text.len() <= STRETCHES * STRETCH_BYTES {
        true => (1, text.len()),
        false => (STRETCHES, STRETCH_BYTES),
    };
    (0..count).map(move |at| {
        head(
            &text[text.floor_char_boundary(text.len() / count * at)..],
            bytes,
        )
    })
}

fn is_separator(c: char) -> bool {
    // The common marks of Latin, Arabic, Indic and East Asian writing.
    let mark = matches!(c,
        '¡' | '«' | '·' | '»' | '¿' | '،' | '؟' | '।' | '॥' | '！' | '（' | '）' | '，' | '：' | '？'
        | '\u{2010}'..='\u{205e}' | '\u{3001}'..='\u{3002}' | '\u{3008}'..='\u{3011}');
    mark || c.is_whitespace() || c.is_ascii_punctuation()
}

/// Scales `vector` to length 1, unless it is zero.
pub(crate) fn normalize(vector: &mut [f32]) {
    let length = vector.iter().map(|x| x * x).sum::<f32>().sqrt().max(1e-12);
    vector.iter_mut().for_each(|x| *x /= length);
}
