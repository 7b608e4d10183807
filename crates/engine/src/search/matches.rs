//! The matches of one query, as they are found.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::Keep;
use sieve_kernel::Next;

/// Sorts best first: by similarity, then by row.
#[derive(Clone, Copy, Debug)]
pub struct Match {
    pub similarity: f64,
    pub row: u32,
    /// Where it was found: its route's first partition plus the rank in that route.
    pub(super) visit: u32,
}

impl Match {
    /// Those of some rows and their similarities that `keep` keeps, best first.
    pub(crate) fn best(keep: Keep, scored: impl Iterator<Item = (u32, f64)>) -> Vec<Self> {
        let found = |(row, similarity)| Self {
            similarity,
            row,
            visit: 0,
        };
        let mut all: Vec<Self> = scored.map(found).collect();
        all.sort_unstable();
        match keep {
            Keep::Best(k) => all.truncate(k),
            Keep::Tied(k) => {
                let floor = all
                    .get(k.wrapping_sub(1))
                    .map(|last| least_tie(last.similarity));
                all.retain(|own| floor.is_none_or(|floor| own.similarity >= floor));
            }
            Keep::All | Keep::AtMost(_) => {}
        }
        all
    }
}

/// The least similarity that ties with this one.
fn least_tie(similarity: f64) -> f64 {
    /// Far more than `1 - similarity` and its like are rounded by.
    const TIE: f64 = 1e-13;
    similarity - TIE * (1.0 + similarity.abs())
}

impl Ord for Match {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_score = other.similarity.partial_cmp(&self.similarity);
        by_score
            .unwrap_or(Ordering::Equal)
            .then(self.row.cmp(&other.row))
    }
}

impl PartialOrd for Match {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Match {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Match {}

/// A distinct vector that matched, standing for all its copies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Copies {
    pub similarity: f64,
    pub visit: u32,
    pub partition: u32,
    pub distinct: u32,
}

#[derive(Debug, Default)]
pub(super) struct Found {
    /// The worst is on top.
    pub rows: BinaryHeap<Match>,
    /// Under [`Keep::Tied`], those that tie with the worst of `rows`.
    pub tied: Vec<Match>,
    /// Under [`Keep::All`], left folded until output, so that n copies do not take n² memory.
    pub folded: Vec<Copies>,
    /// The visits that had a hit, when calibrating.
    pub hits: Vec<u32>,
}

impl Found {
    /// Takes in `rows`, the ascending positions of `copies` that the query may match.
    /// Stops it only if it is crowded.
    pub fn offer(
        &mut self,
        keep: Keep,
        copies: Copies,
        mut rows: impl Iterator<Item = u32>,
    ) -> Next {
        let found = |row| Match {
            similarity: copies.similarity,
            row,
            visit: copies.visit,
        };
        match keep {
            Keep::Best(k) => {
                for new in rows.map(found) {
                    if self.rows.len() < k {
                        self.rows.push(new);
                    } else if let Some(mut worst) = self.rows.peek_mut().filter(|w| new < **w) {
                        *worst = new;
                    } else {
                        break;
                    }
                }
                self.floor(keep).map_or(Next::Continue, Next::Above)
            }
            Keep::Tied(k) => {
                let before = self.floor(keep);
                if before.is_none_or(|floor| copies.similarity >= floor) {
                    for new in rows.map(found) {
                        self.rows.push(new);
                        if self.rows.len() > k {
                            self.tied.extend(self.rows.pop());
                        }
                    }
                }
                let floor = self.floor(keep);
                if let Some(floor) = floor.filter(|_| floor != before) {
                    self.tied.retain(|tied| tied.similarity >= floor);
                }
                floor.map_or(Next::Continue, Next::Above)
            }
            Keep::All => {
                match (rows.next(), rows.next()) {
                    (Some(only), None) => self.rows.push(found(only)),
                    _ => self.folded.push(copies),
                }
                Next::Continue
            }
            Keep::AtMost(most) => {
                let room = most + 1 - self.rows.len();
                self.rows.extend(rows.take(room).map(found));
                if self.rows.len() > most {
                    self.rows = BinaryHeap::new();
                    return Next::Stop;
                }
                Next::Continue
            }
        }
    }

    /// The least similarity that is still kept, once the best k are full.
    pub fn floor(&self, keep: Keep) -> Option<f64> {
        let worst = self.rows.peek()?.similarity;
        match keep {
            Keep::Best(k) if self.rows.len() == k => Some(worst),
            Keep::Tied(k) if self.rows.len() == k => Some(least_tie(worst)),
            _ => None,
        }
    }

    pub fn len(&self) -> usize {
        self.rows.len() + self.tied.len() + self.folded.len()
    }

    pub fn bytes(&self) -> usize {
        (self.rows.capacity() + self.tied.capacity()) * size_of::<Match>()
            + self.folded.capacity() * size_of::<Copies>()
    }
}
