//! Scores the candidates of one query after another, and keeps the matches that are wanted.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering;

use datafusion_common::{HashSet, Result};
use sieve_dedup::MAX_LISTED;

use super::candidates::{Lead, Listed};
use super::{Search, Want};
use crate::sets::Comparer;

/// A target that reaches the threshold.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub target: u32,
    pub score: f64,
}

/// What was found for one query.
pub(super) struct Answer {
    pub query: u32,
    /// It is `None` if they are too many to list.
    pub matches: Option<Vec<Match>>,
}

/// Holds the state of one query after another.
pub(super) struct Answerer<'a> {
    search: &'a Search,
    comparer: Comparer,
    list_buffer: Vec<Listed>,
    query: u32,
    compared: HashSet<u32>,
    matches: Vec<Match>,
    /// How many rows those matches have.
    matched_rows: usize,
    /// What a match must beat to be wanted.
    bar: Match,
}

impl<'a> Answerer<'a> {
    pub fn new(search: &'a Search) -> Self {
        Self {
            search,
            comparer: Comparer::default(),
            list_buffer: Vec::new(),
            query: 0,
            compared: HashSet::new(),
            matches: Vec::new(),
            matched_rows: 0,
            bar: search.threshold(),
        }
    }

    /// Follows the `leads` of `query`, which come with the greatest reach first.
    pub fn answer(&mut self, query: u32, leads: &[Lead]) -> Result<Answer> {
        self.query = query;
        self.compared.clear();
        self.matches.clear();
        self.matched_rows = 0;
        self.bar = self.search.threshold();
        let mut flow = Continue(());
        if self.search.texts().is_self_join() {
            self.compared.insert(query);
            flow = self.keep(Match {
                target: query,
                score: 1.0,
            });
        }
        for lead in leads {
            if flow.is_break() {
                break;
            }
            flow = match lead.part {
                Lead::ONE_TARGET => self.consider(lead.number, lead.reach)?,
                _ => self.read_list(lead)?,
            };
        }
        if flow.is_continue() && self.search.want == Want::Listed {
            self.search.is_listed[query as usize].store(true, Ordering::Relaxed);
        }
        let matches = flow.is_continue().then(|| self.matches.clone());
        Ok(Answer { query, matches })
    }

    fn read_list(&mut self, lead: &Lead) -> Result<ControlFlow<()>> {
        let candidates = &self.search.candidates;
        let texts = self.search.texts();
        let lists = &candidates.lists[lead.part as usize];
        let mut unread = lists.range(lead.number as usize);
        let mut buffer = std::mem::take(&mut self.list_buffer);
        // The first read is short, since it is all that a query in a crowd needs.
        let mut step = 4 * MAX_LISTED;
        let mut flow = Continue(());
        'list: while !unread.is_empty() {
            let range = unread.start..unread.end.min(unread.start + step);
            unread.start = range.end;
            step = 4096;
            for listed in candidates
                .proposer
                .store
                .get(&lists.records, range, &mut buffer)?
            {
                // From here on the targets are larger or later, and so can only do worse.
                let best = texts.bound(lead.reach, self.query, listed.target);
                if texts.size(listed.target) >= lead.reach && !self.is_wanted(listed.target, best) {
                    break 'list;
                }
                flow = self.consider(listed.target, lead.reach.min(listed.reach))?;
                if flow.is_break() {
                    break 'list;
                }
            }
        }
        self.list_buffer = buffer;
        Ok(flow)
    }

    #[inline]
    fn is_wanted(&self, target: u32, score: f64) -> bool {
        score > self.bar.score || score == self.bar.score && target < self.bar.target
    }

    /// Scores a candidate, unless that is needless. It breaks once the query has too many matches to list.
    #[inline]
    fn consider(&mut self, target: u32, reach: u32) -> Result<ControlFlow<()>> {
        let search = self.search;
        let texts = search.texts();
        let bound = search.candidates.proposer.bound(self.query, target, reach);
        if !self.is_wanted(target, bound)
            || search.has_listed(target)
            || !self.compared.insert(target)
            || texts.group(target) != texts.group(self.query)
        {
            return Ok(Continue(()));
        }
        let [query_row, target_row] = [self.query, target].map(|text| texts.rows(text)[0]);
        let score = (self.comparer).score(&texts.sets, query_row, target_row, self.bar.score)?;
        if self.is_wanted(target, score) {
            return Ok(self.keep(Match { target, score }));
        }
        Ok(Continue(()))
    }

    fn keep(&mut self, found: Match) -> ControlFlow<()> {
        self.matches.push(found);
        self.matched_rows += self.search.texts().rows(found.target).len();
        match self.search.want {
            // The count includes the query's own row.
            Want::Listed if self.matched_rows > MAX_LISTED + 1 => return Break(()),
            Want::Listed => {}
            Want::Best(count) => {
                let count = count.saturating_add(usize::from(self.search.texts().is_self_join()));
                if self.matches.len() >= count.saturating_add(count / 4) {
                    (self.matches).sort_unstable_by(|a, b| {
                        b.score.total_cmp(&a.score).then(a.target.cmp(&b.target))
                    });
                    self.matches.truncate(count);
                    self.bar = self.matches[count - 1];
                }
            }
        }
        Continue(())
    }
}
