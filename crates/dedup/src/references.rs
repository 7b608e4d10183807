//! Finds each row's best match in the reference tables.

use std::collections::BTreeSet;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_runtime::Resources;

use crate::condition::MOST_PAIRS;
use crate::links::{Keeper, Link, Links};
use crate::ranking::Ranking;
use crate::{PairTest, Pairs, Row, Similarity};

/// Ties rows to the reference rows that they match.
pub(crate) struct ReferenceLinker<'a> {
    pub resources: &'a Resources,
    pub test: &'a PairTest,
    pub ranking: &'a Ranking,
    /// There is a slot for each row.
    pub links: &'a mut Links,
    /// The rows of both sides that were in a pair which the second condition refused.
    pub refused: &'a mut BTreeSet<Row>,
}

/// A row of the table and a reference row that reach the threshold, by position.
struct Candidate {
    position: u32,
    reference: u32,
    score: f64,
}

impl Candidate {
    fn link(&self) -> Link {
        Link {
            keeper: Keeper::Reference(self.reference),
            score: self.score,
        }
    }
}

impl ReferenceLinker<'_> {
    /// Takes each row's most similar reference row from `best`. Only where the second condition refuses that one are
    /// all the others listed, so a dense cluster costs no more than its rows while the condition holds in it.
    pub async fn link(mut self, similarity: &dyn Similarity, best: Pairs) -> Result<()> {
        let refused = Vec::from_iter(self.offer(best).await?);
        if !refused.is_empty() {
            let stage = "confirming matches in the reference table";
            self.resources.progress.begin(stage, Some(refused.len()));
            let all = similarity.reference_matches(self.resources, refused, self.test);
            self.offer(all.await?).await?;
        }
        Ok(())
    }

    /// Returns the positions of the rows that had a pair refused.
    async fn offer(&mut self, mut found: Pairs) -> Result<BTreeSet<u32>> {
        let mut refused = BTreeSet::new();
        while let Some(pairs) = found.try_next().await? {
            let candidates = pairs.iter().filter_map(|pair| {
                Some(Candidate {
                    position: pair.query,
                    reference: pair.row?,
                    score: pair.score,
                })
            });
            let Some(condition) = self.test.condition() else {
                candidates.for_each(|candidate| candidate.link().offer(self.slot(&candidate)));
                continue;
            };
            // With the best first, a row that has found its match needs no more evaluations.
            let mut candidates: Vec<Candidate> = candidates.collect();
            candidates.sort_by(|a, b| b.score.total_cmp(&a.score));
            for chunk in candidates.chunks(MOST_PAIRS) {
                let open: Vec<&Candidate> = (chunk.iter())
                    .filter(|candidate| candidate.link().is_better_than(*self.slot(candidate)))
                    .collect();
                let references = Vec::from_iter(open.iter().map(|pair| pair.reference));
                let positions = Vec::from_iter(open.iter().map(|pair| pair.position));
                let holds = condition.holds_for_references(self.resources, &references, &positions);
                for (candidate, holds) in open.into_iter().zip(holds.await?) {
                    if holds {
                        candidate.link().offer(self.slot(candidate));
                    } else {
                        refused.insert(candidate.position);
                        self.refused.insert(Row::Own(candidate.position));
                        self.refused.insert(Row::Reference(candidate.reference));
                    }
                }
            }
        }
        Ok(refused)
    }

    fn slot(&mut self, candidate: &Candidate) -> &mut Option<Link> {
        &mut self.links[self.ranking.rank_of[candidate.position as usize] as usize]
    }
}
