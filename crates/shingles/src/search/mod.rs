//! Finds the matches of each query: keys are sorted into buckets, the buckets into leads by query, and those are scored.

mod answers;
pub(crate) mod bands;
mod candidates;
mod divided;
pub(crate) mod keys;
pub(crate) mod prefixes;
pub(crate) mod screen;

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion_common::Result;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::{MAX_LISTED, Pair, Pairs, Row, Side, Slice};
use sieve_runtime::Resources;

use self::answers::{Answer, Answerer, Match};
use self::candidates::{Candidates, Lead};
use crate::Recall;
use crate::shuffle::{Loaded, most_part_bytes};
use crate::texts::Texts;

/// Which of a query's matches a search gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    /// What the keep rules need of a table's own pairs: each pair of a row that has few, and word of each row that has many.
    Listed,
    /// At most this many for each row, with the highest score first, and of equals the earliest.
    Best(usize),
}

impl Want {
    /// What the keep rules need on `side`.
    pub fn on(side: Side) -> Self {
        match side {
            Side::Own => Self::Listed,
            Side::Reference => Self::Best(1),
        }
    }
}

pub(crate) struct Search {
    candidates: Arc<Candidates>,
    want: Want,
    /// Under [`Want::Listed`], the texts that have been answered in full, so that no other need score a pair with one.
    /// Timing decides which of two texts lists their pair, but never whether it is listed.
    is_listed: Vec<AtomicBool>,
}

/// Some consecutive queries, and where their leads are.
struct Task {
    queries: Range<usize>,
    leads: Arc<Loaded<Lead>>,
}

impl Search {
    pub async fn run(
        resources: &Resources,
        texts: Arc<Texts>,
        tau: f64,
        recall: Recall,
        want: Want,
    ) -> Result<Pairs> {
        let candidates = Candidates::find(resources, texts, tau, recall).await?;
        Ok(Self::answers(
            resources,
            Arc::new(candidates),
            want,
            Slice::WHOLE,
        ))
    }

    /// Scores the candidates of a slice of the queries. A slice is a range of them, since the parts that their leads are
    /// in differ with the memory limit.
    fn answers(
        resources: &Resources,
        candidates: Arc<Candidates>,
        want: Want,
        slice: Slice,
    ) -> Pairs {
        let queries = candidates.proposer.texts.queries.len();
        let flags = if want == Want::Listed { queries } else { 0 };
        let search = Arc::new(Self {
            candidates,
            want,
            is_listed: (0..flags).map(|_| AtomicBool::new(false)).collect(),
        });
        let own = queries * slice.index / slice.count..queries * (slice.index + 1) / slice.count;
        resources.progress.begin("searching", Some(own.len()));
        let this = Arc::clone(&search);
        let shared = resources.clone();
        let load = move |(part, queries)| this.tasks(&shared, part, queries);
        let tasks = resources.workers.map(search.loads(resources, own), load);
        let tasks = tasks
            .map_ok(|tasks| stream::iter(tasks).map(Result::Ok))
            .try_flatten();
        let this = Arc::clone(&search);
        let progress = Arc::clone(&resources.progress);
        let answers = resources.workers.map_stream(tasks, move |task: Task| {
            let answers = this.answer(&task);
            progress.advance(task.queries.len());
            answers
        });
        let batches = move |answers| stream::iter(Arc::clone(&search).batches(answers).map(Ok));
        answers.map_ok(batches).try_flatten().boxed()
    }

    fn texts(&self) -> &Texts {
        &self.candidates.proposer.texts
    }

    /// What every match beats.
    fn threshold(&self) -> Match {
        Match {
            target: u32::MAX,
            score: self.candidates.proposer.tau,
        }
    }

    #[inline]
    fn has_listed(&self, text: u32) -> bool {
        (self.is_listed.get(text as usize)).is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    /// The parts of the leads, each with those of the `wanted` queries to load it for. One that has grown too large is
    /// loaded in shares.
    fn loads(&self, resources: &Resources, wanted: Range<usize>) -> Vec<(usize, Range<usize>)> {
        let proposer = &self.candidates.proposer;
        let mut loads = Vec::new();
        for part in 0..proposer.leads.parts() {
            let queries = proposer.queries_of(part);
            let bytes = proposer.leads.len(part) * size_of::<Lead>();
            let step = queries
                .len()
                .div_ceil(bytes / most_part_bytes(resources) + 1)
                .max(1);
            let queries = queries.start.max(wanted.start)..queries.end.min(wanted.end);
            let starts = queries.clone().step_by(step);
            loads.extend(starts.map(|start| (part, start..queries.end.min(start + step))));
        }
        loads
    }

    /// Loads the leads of `queries`, and cuts them into tasks that are short and have few results.
    fn tasks(
        &self,
        resources: &Resources,
        part: usize,
        queries: Range<usize>,
    ) -> Result<Vec<Task>> {
        const TASK_WEIGHT: usize = 1 << 16;
        let is_wanted = |lead: &Lead| queries.contains(&(lead.query as usize));
        let mut leads = self
            .candidates
            .proposer
            .leads
            .load(resources, part, is_wanted)?;
        (leads.records)
            .sort_unstable_by_key(|lead| u64::from(lead.query) << 32 | u64::from(!lead.reach));
        let leads = Arc::new(leads);
        let mut tasks = Vec::new();
        let mut start = queries.start;
        let mut weight = 0;
        let mut cut_before = |end: usize| {
            let queries = std::mem::replace(&mut start, end)..end;
            let leads = Arc::clone(&leads);
            tasks.push(Task { queries, leads });
        };
        for own in leads.records.chunk_by(|a, b| a.query == b.query) {
            weight += self.weight(own);
            if weight >= TASK_WEIGHT {
                cut_before(own[0].query as usize + 1);
                weight = 0;
            }
        }
        cut_before(queries.end);
        Ok(tasks)
    }

    /// A rough measure of the time and the memory that a query with these leads takes.
    fn weight(&self, leads: &[Lead]) -> usize {
        let listed = leads.iter().filter(|lead| lead.part != Lead::ONE_TARGET);
        let length = |lead: &Lead| {
            self.candidates.lists[lead.part as usize]
                .range(lead.number as usize)
                .len()
        };
        let matches = match self.want {
            Want::Listed => 0,
            Want::Best(count) => listed.map(length).max().unwrap_or(0).min(count),
        };
        self.texts().size(leads[0].query) as usize + leads.len() + matches
    }

    /// Returns the ascending numbers of the rows that will probably be read to follow `leads`.
    fn likely_compared(&self, leads: &[Lead]) -> Vec<u32> {
        let texts = likely_texts(leads, |text| self.has_listed(text));
        let mut rows = Vec::from_iter(texts.into_iter().map(|text| self.texts().rows(text)[0]));
        rows.sort_unstable();
        rows.dedup();
        rows
    }

    fn answer(&self, task: &Task) -> Result<Vec<Answer>> {
        let texts = self.texts();
        let leads = &task.leads.records;
        let mut leads =
            &leads[leads.partition_point(|lead| (lead.query as usize) < task.queries.start)..];
        if texts.sets.store.may_be_uncached() {
            let count = leads.partition_point(|lead| (lead.query as usize) < task.queries.end);
            texts
                .sets
                .read_ahead(&self.likely_compared(&leads[..count]));
        }
        let mut answerer = Answerer::new(self);
        let mut answers = Vec::new();
        for query in task.queries.start as u32..task.queries.end as u32 {
            let (own, later) =
                leads.split_at(leads.iter().take_while(|lead| lead.query == query).count());
            leads = later;
            if !own.is_empty() || texts.is_self_join() && texts.rows(query).len() > 1 {
                answers.push(answerer.answer(query, own)?);
            }
        }
        Ok(answers)
    }

    /// Turns pairs of texts into pairs of rows, a batch at a time, since copies can make them very many. The pairs of one
    /// row are never split between batches.
    fn batches(self: Arc<Self>, answers: Vec<Answer>) -> impl Iterator<Item = Vec<Pair>> {
        const BATCH_PAIRS: usize = 8192;
        let mut answers = answers.into_iter();
        let mut query = 0;
        let mut matched_rows = None;
        let mut copies = 0..0;
        std::iter::from_fn(move || {
            let mut pairs = Vec::new();
            while pairs.len() < BATCH_PAIRS {
                if let Some(copy) = copies.next() {
                    self.push_pairs(query, copy, matched_rows.as_deref(), &mut pairs);
                } else if let Some(answer) = answers.next() {
                    query = answer.query;
                    copies = 0..self.texts().rows(query).len();
                    matched_rows = answer.matches.map(|matches| self.matched_rows(&matches));
                } else {
                    break;
                }
            }
            (!pairs.is_empty()).then_some(pairs)
        })
    }

    /// The most matches of a row.
    fn most_matches(&self) -> usize {
        match self.want {
            Want::Listed => usize::MAX,
            Want::Best(count) => count,
        }
    }

    /// The rows of `matches` with their scores, the best first. One more is kept than is wanted, as it may be the query.
    fn matched_rows(&self, matches: &[Match]) -> Vec<(u32, f64)> {
        let most = self.most_matches().saturating_add(1);
        let mut rows = Vec::new();
        for found in matches {
            let copies = self.texts().rows(found.target).iter().take(most);
            rows.extend(copies.map(|&row| (row, found.score)));
        }
        // The bits of positive numbers are in the order of the numbers.
        rows.sort_unstable_by_key(|&(row, score)| (Reverse(score.to_bits()), row));
        rows.truncate(most);
        rows
    }

    fn push_pairs(
        &self,
        text: u32,
        copy: usize,
        matched: Option<&[(u32, f64)]>,
        pairs: &mut Vec<Pair>,
    ) {
        let copies = self.texts().rows(text);
        let query = copies[copy];
        let Some(matched) = matched else {
            pairs.push(Pair {
                query,
                row: None,
                score: f64::NAN,
            });
            return;
        };
        // Of two copies, only the later one lists their pair.
        let is_left_to_other =
            |row: u32| self.want == Want::Listed && copies[copy..].contains(&row);
        let others = matched
            .iter()
            .filter(|&&(row, _)| row != query && !is_left_to_other(row));
        pairs.extend(others.take(self.most_matches()).map(|&(row, score)| {
            let (Row::Own(position) | Row::Reference(position)) = self.texts().sets.row(row);
            Pair {
                query,
                row: Some(position),
                score,
            }
        }));
    }
}

/// A query in a crowd stops long before its last target, so only this many of its first ones are read ahead.
const MOST_LIKELY_TARGETS: usize = 2 * MAX_LISTED;

/// Returns the first targets of each query of `leads`, followed by the query itself. Lists are left out, since a query
/// seldom reads much of one.
fn likely_texts(leads: &[Lead], has_listed: impl Fn(u32) -> bool) -> Vec<u32> {
    let mut texts = Vec::new();
    for own in leads.chunk_by(|a, b| a.query == b.query) {
        let start = texts.len();
        for lead in own.iter().filter(|lead| lead.part == Lead::ONE_TARGET) {
            if !texts[start..].contains(&lead.number) && !has_listed(lead.number) {
                texts.push(lead.number);
            }
            if texts.len() - start == MOST_LIKELY_TARGETS {
                break;
            }
        }
        if texts.len() > start {
            texts.push(own[0].query);
        }
    }
    texts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lead(query: u32, number: u32) -> Lead {
        Lead {
            query,
            reach: 1,
            part: Lead::ONE_TARGET,
            number,
        }
    }

    #[test]
    fn lists_repeats_and_answered_texts_are_not_read_ahead() {
        let mut list = lead(0, 5);
        list.part = 0;
        let leads = [list, lead(0, 7), lead(0, 7), lead(1, 9), lead(2, 7)];
        assert_eq!(likely_texts(&leads, |text| text == 9), [7, 0, 7, 2]);
    }

    #[test]
    fn a_query_in_a_crowd_has_only_its_first_targets_read_ahead() {
        let leads = Vec::from_iter((1..5000).map(|target| lead(0, target)));
        let expected = Vec::from_iter((1..=MOST_LIKELY_TARGETS as u32).chain([0]));
        assert_eq!(likely_texts(&leads, |_| false), expected);
    }
}
