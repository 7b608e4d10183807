//! Rows of numbers with no header, as `numpy.savetxt` writes, or after a word, as in GloVe's files.

use csv::StringRecord;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Matrix {
    /// A space stands for any run of spaces.
    pub separator: char,
    /// Whether each row starts with an id or a word.
    is_labelled: bool,
    starts_with_integers: bool,
}

fn split(line: &str, separator: char) -> Vec<&str> {
    match separator {
        ' ' => line.split_ascii_whitespace().collect(),
        _ => (line
            .trim()
            .trim_end_matches(separator)
            .split(separator)
            .map(str::trim))
        .collect(),
    }
}

fn is_number(cell: &&str) -> bool {
    cell.parse::<f64>().is_ok()
}

fn is_integer(cell: &&str) -> bool {
    cell.parse::<i64>().is_ok()
}

impl Matrix {
    /// Recognises a matrix from a file's first lines, and counts those that are above the numbers.
    pub fn detect(lines: &[&str]) -> Option<(Self, usize)> {
        let comments = lines
            .iter()
            .take_while(|line| line.starts_with('#'))
            .count();
        [',', ';', '\t', ' '].into_iter().find_map(|separator| {
            let mut rows: Vec<Vec<&str>> =
                (lines[comments..].iter().map(|line| split(line, separator))).collect();
            // word2vec starts with the count of its rows, and their length.
            let has_counts = matches!(&rows[..], [counts, first, ..]
                if counts.len() == 2 && counts[1].parse() == Ok(first.len().wrapping_sub(1)) && first.len() > 2);
            let skipped = usize::from(has_counts);
            rows.drain(..skipped);
            Some((Self::of(&rows, separator)?, comments + skipped))
        })
    }

    fn of(rows: &[Vec<&str>], separator: char) -> Option<Self> {
        let first = rows.first().filter(|first| first.len() >= 2)?;
        let is_numeric = |row: &Vec<&str>| row.len() >= 2 && row[1..].iter().all(is_number);
        if !rows.iter().all(is_numeric) {
            return None;
        }
        let has_fractions = |row: &Vec<&str>| !row[1..].iter().all(is_integer);
        let any_fractions = rows.iter().any(has_fractions);
        // pandas names the columns of a bare matrix 0, 1, 2 and so on.
        let integers: Vec<i64> = first.iter().filter_map(|cell| cell.parse().ok()).collect();
        let is_rising = integers.is_sorted_by(|a, b| a < b);
        let is_counting = integers.is_sorted_by(|a, b| a.checked_add(1) == Some(*b));
        let is_header = !has_fractions(first)
            && separator != ' '
            && (!is_number(&first[0]) || is_counting || (is_rising && any_fractions));
        let is_labelled = !rows.iter().all(|row| is_number(&row[0]))
            || (any_fractions && rows.iter().all(|row| is_integer(&row[0])));
        let has_vectors = !is_labelled || (first.len() > 2 && any_fractions);
        (!is_header && has_vectors).then_some(Self {
            separator,
            is_labelled,
            starts_with_integers: first.iter().all(is_integer),
        })
    }

    pub fn names(self) -> &'static [&'static str] {
        if self.is_labelled {
            &["id", "embedding"]
        } else {
            &["embedding"]
        }
    }

    /// Says which reading was taken, if there were two.
    pub fn note(self) -> Option<String> {
        let note = match self {
            _ if self.is_labelled => {
                "it has no header, so took each row for an id and then a vector"
            }
            _ if self.starts_with_integers => {
                "took its first row for a vector, and not for a header"
            }
            _ => return None,
        };
        Some(note.to_owned())
    }

    /// Cuts `line` into a cell for each of [`Self::names`], with the vector in brackets.
    pub fn cells(self, line: &str) -> StringRecord {
        let mut numbers = split(line, self.separator);
        let mut cells = StringRecord::new();
        if self.is_labelled && !numbers.is_empty() {
            cells.push_field(numbers.remove(0).trim_matches('"'));
        }
        cells.push_field(&format!("[{}]", numbers.join(",")));
        cells
    }
}
