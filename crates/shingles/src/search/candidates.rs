//! Turns buckets of texts that share a key into the candidates of each query.
//!
//! A small bucket is spelt out as pairs. A large one is stored once as a list, and each of its queries is pointed to it,
//! so that a query with many matches can stop reading.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytemuck::{Pod, Zeroable};
use datafusion_common::{Result, plan_err};
use futures::TryStreamExt;
use sieve_runtime::{Reservation, Resources};

use super::bands::Bands;
use super::keys::{Entry, Keys};
use super::prefixes::{exact_screen, prefix_keys};
use super::screen::Screen;
use crate::shuffle::Shuffle;
use crate::store::{Lists, Store};
use crate::texts::Texts;
use crate::{Measure, Recall};

const PURPOSE: &str = "the candidate pairs of texts";
/// A band's bucket with more targets than this holds a crowd or boilerplate, and would cost its square. Its texts are
/// *congested*, and are searched among themselves by prefixes, which find whatever the bucket would have.
const MOST_BAND_TARGETS: usize = 16;
/// A prefix's bucket with more targets than this is stored as a list.
const MOST_SPELT_TARGETS: usize = 4;

/// Points a query to one target, or to a list of them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Lead {
    pub query: u32,
    /// As [`Entry::reach`], for the query or for the pair.
    pub reach: u32,
    /// Which of [`Candidates::lists`] has the list, or [`Lead::ONE_TARGET`].
    pub part: u32,
    /// The number of the list in that part, or of the target.
    pub number: u32,
}

impl Lead {
    pub const ONE_TARGET: u32 = u32::MAX;
}

/// A target in a list, which is sorted by size and then by number.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Listed {
    pub target: u32,
    pub reach: u32,
}

pub(super) struct Candidates {
    pub proposer: Arc<Proposer>,
    pub lists: Vec<Lists<Listed>>,
}

/// What the tasks that work through the buckets share.
pub(super) struct Proposer {
    pub texts: Arc<Texts>,
    pub tau: f64,
    screen: Option<Screen>,
    /// Each part has the leads of a range of queries.
    pub leads: Shuffle<Lead>,
    pub store: Store,
    memory: Reservation,
}

impl Candidates {
    pub async fn find(
        resources: &Resources,
        texts: Arc<Texts>,
        tau: f64,
        recall: Recall,
    ) -> Result<Self> {
        if !(tau > 0.0 && tau <= 1.0) {
            return plan_err!("a threshold on wording must be above 0 and at most 1, not {tau}");
        }
        let measure = texts.sets.measure;
        // Identical values are all in one text.
        let has_none = texts.queries.is_empty()
            || texts.targets.is_empty()
            || measure == Measure::Identical && texts.is_self_join();
        if has_none {
            return Ok(Self {
                proposer: Proposer::new(resources, texts, tau, None, 0)?,
                lists: Vec::new(),
            });
        }
        let is_jaccard = matches!(measure, Measure::Jaccard { .. });
        let bands = match recall {
            Recall::Loss(loss) if is_jaccard => Bands::choose(tau, loss),
            _ => None,
        };
        if let Some(bands) = bands {
            let (keys, screen) = bands.keys(resources, &texts).await?;
            let leads = texts.queries.len() * bands.count;
            let proposer = Proposer::new(resources, texts, tau, Some(screen), leads)?;
            let congested = proposer.pair_by_bands(resources, keys).await?;
            return proposer.pair_by_prefixes(resources, congested).await;
        }
        let mut screen = None;
        if is_jaccard {
            screen = Some(exact_screen(resources, &texts).await?);
        }
        let all = Vec::from_iter(0..texts.len() as u32);
        let leads = texts.total_size(&all[..texts.queries.len()]) as f64 * (1.0 - tau);
        let proposer = Proposer::new(resources, texts, tau, screen, leads as usize)?;
        proposer.pair_by_prefixes(resources, all).await
    }
}

impl Proposer {
    fn new(
        resources: &Resources,
        texts: Arc<Texts>,
        tau: f64,
        screen: Option<Screen>,
        leads: usize,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            memory: resources.memory.reservation(PURPOSE),
            leads: Shuffle::new(resources, leads)?,
            store: Store::new(resources, PURPOSE),
            texts,
            tau,
            screen,
        }))
    }

    fn queries_per_part(&self) -> usize {
        self.texts.queries.len().div_ceil(self.leads.parts()).max(1)
    }

    /// The queries whose leads are in `part`.
    pub fn queries_of(&self, part: usize) -> Range<usize> {
        let start = |part: usize| self.texts.queries.len().min(part * self.queries_per_part());
        start(part)..start(part + 1)
    }

    /// The best score that a pair may have, by the screen and by the `reach` of a key that it shares.
    #[inline]
    pub fn bound(&self, query: u32, target: u32, reach: u32) -> f64 {
        let by_reach = self.texts.bound(reach, query, target);
        match &self.screen {
            Some(screen) if by_reach >= self.tau => {
                let shared = screen.most_shared(&self.texts, query, target);
                self.texts.bound(reach.min(shared), query, target)
            }
            _ => by_reach,
        }
    }

    /// Returns the congested texts.
    async fn pair_by_bands(
        self: &Arc<Self>,
        resources: &Resources,
        keys: Arc<Keys>,
    ) -> Result<Vec<u32>> {
        let flags = (0..self.texts.len()).map(|_| AtomicBool::new(false));
        let flags = Arc::new(resources.memory.collect(PURPOSE, flags)?);
        let is_congested = Arc::clone(&flags);
        let this = Arc::clone(self);
        let shared = resources.clone();
        let parts = keys.parts();
        resources.progress.begin("pairing texts", Some(parts));
        let pair = move |part: usize| {
            let mut leads = Vec::new();
            for bucket in keys.buckets(&shared, part)?.iter_mut() {
                let (queries, targets) = this.sides(bucket);
                if targets.len() <= MOST_BAND_TARGETS {
                    this.spell_out(queries, targets, &mut leads)?;
                } else if !queries.is_empty() {
                    for entry in bucket {
                        is_congested[entry.text as usize].store(true, Ordering::Relaxed);
                    }
                }
            }
            shared.progress.advance(1);
            this.send(&mut leads)
        };
        resources
            .workers
            .map(0..parts, pair)
            .try_collect::<()>()
            .await?;
        let all = 0..self.texts.len() as u32;
        Ok(all
            .filter(|&text| flags[text as usize].load(Ordering::Relaxed))
            .collect())
    }

    async fn pair_by_prefixes(
        self: Arc<Self>,
        resources: &Resources,
        members: Vec<u32>,
    ) -> Result<Candidates> {
        let mut lists = Vec::new();
        if !members.is_empty() {
            let keys = prefix_keys(resources, &self.texts, &members, self.tau).await?;
            let parts = keys.parts();
            resources.progress.begin("pairing texts", Some(parts));
            let this = Arc::clone(&self);
            let shared = resources.clone();
            let pair = move |part| this.pair_part(&shared, &keys, part);
            lists = resources.workers.map(0..parts, pair).try_collect().await?;
        }
        Ok(Candidates {
            proposer: self,
            lists,
        })
    }

    fn pair_part(&self, resources: &Resources, keys: &Keys, part: usize) -> Result<Lists<Listed>> {
        let texts = &self.texts;
        let mut leads = Vec::new();
        let mut listed = Vec::new();
        let mut ends = Vec::new();
        for bucket in keys.buckets(resources, part)?.iter_mut() {
            let (queries, targets) = self.sides(bucket);
            if targets.len() <= MOST_SPELT_TARGETS {
                self.spell_out(queries, targets, &mut leads)?;
                continue;
            }
            // A target that is larger than the query's reach only lowers the score, so the smallest one bounds them all.
            let smallest = texts.size(targets[0].text);
            let may_match = |query: &&Entry| {
                let target = smallest.max(query.reach);
                texts
                    .sets
                    .measure
                    .score(query.reach, texts.size(query.text), target)
                    >= self.tau
            };
            let before = leads.len();
            leads.extend(queries.iter().filter(may_match).map(|query| Lead {
                query: query.text,
                reach: query.reach,
                part: part as u32,
                number: ends.len() as u32,
            }));
            if leads.len() > before {
                listed.extend(targets.iter().map(|target| Listed {
                    target: target.text,
                    reach: target.reach,
                }));
                ends.push(listed.len());
            }
        }
        self.send(&mut leads)?;
        let ends = self.memory.held(ends)?;
        resources.progress.advance(1);
        let records = self.store.put(&listed)?;
        Ok(Lists { records, ends })
    }

    /// The queries and the targets of a bucket. The targets are sorted as a list is.
    fn sides<'a>(&self, bucket: &'a mut [Entry]) -> (&'a [Entry], &'a [Entry]) {
        let texts = &self.texts;
        let is_target = |entry: &Entry| entry.text >= texts.targets.start;
        bucket.sort_unstable_by_key(|entry| (is_target(entry), texts.size(entry.text), entry.text));
        if texts.is_self_join() {
            return (bucket, bucket);
        }
        bucket.split_at(bucket.partition_point(|entry| !is_target(entry)))
    }

    fn spell_out(&self, queries: &[Entry], targets: &[Entry], leads: &mut Vec<Lead>) -> Result<()> {
        const MOST_WAITING_LEADS: usize = 1 << 16;
        for query in queries {
            for target in targets.iter().filter(|target| target.text != query.text) {
                let reach = query.reach.min(target.reach);
                if self.bound(query.text, target.text, reach) >= self.tau {
                    leads.push(Lead {
                        query: query.text,
                        reach,
                        part: Lead::ONE_TARGET,
                        number: target.text,
                    });
                }
            }
            if leads.len() >= MOST_WAITING_LEADS {
                self.send(leads)?;
            }
        }
        Ok(())
    }

    fn send(&self, leads: &mut Vec<Lead>) -> Result<()> {
        let queries_per_part = self.queries_per_part() as u32;
        self.leads
            .add(leads, |lead| (lead.query / queries_per_part) as usize)?;
        leads.clear();
        Ok(())
    }
}
