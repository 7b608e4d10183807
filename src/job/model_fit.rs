//! Warns when a model's idea of likeness is not what its user is likely to mean. It measures a sample, and changes no row.

use std::collections::HashSet;

use sieve_dedup::{Duplicate, Row, Side};
use sieve_engine::metric::Metric;
use sieve_engine::vectors::position_hash;
use sieve_kernel::Kernel;
use sieve_runtime::message;
use sieve_shingles::{DEFAULT_NGRAM, jaccard};

use super::decision::Decision;
use super::error::Result;
use super::row_texts::RowTexts;

const SAMPLE_PAIRS: usize = 200;

/// Measures a job whose texts were embedded.
pub(super) async fn warn_of_poor_fit(decision: &Decision) -> Result<()> {
    let plan = &decision.searched.plan;
    let Some(texts) = plan.embedded.as_ref().and_then(|own| own.texts.as_ref()) else {
        return Ok(());
    };
    warn_if_drops_share_little(decision, texts.long_text_bytes).await?;
    // Under a second condition, high scores alone drop nothing.
    if plan.spec.confirm.is_none() && plan.spec.metric == Metric::Cosine.into() {
        warn_if_unrelated_texts_score_high(decision, &texts.model).await?;
    }
    Ok(())
}

/// A model sees only the topic of a long text, or only its opening, and may not tell short texts of some languages apart.
async fn warn_if_drops_share_little(decision: &Decision, long_bytes: Option<usize>) -> Result<()> {
    /// Paraphrases have more than this share of their words in common.
    const FEW_WORDS: f64 = 0.15;
    /// A few paraphrases may have none.
    const LEAST_STRANGERS: usize = 5;
    let mut dropped: Vec<Duplicate> = decision.verdicts.duplicates().collect();
    if dropped.len() > SAMPLE_PAIRS {
        dropped.select_nth_unstable_by_key(SAMPLE_PAIRS, |row| position_hash(row.position));
        dropped.truncate(SAMPLE_PAIRS);
    }
    let pairs: Vec<(u32, Row)> = dropped.iter().map(|row| (row.position, row.kept)).collect();
    let texts = PairTexts::read(decision, &pairs).await?;
    let is_long =
        |pair: &&(u32, Row)| long_bytes.is_some_and(|bytes| texts.longest_bytes(pair) >= bytes);
    let long = Vec::from_iter(pairs.iter().filter(is_long));
    let unlike = long
        .iter()
        .filter(|pair| texts.share_under(pair, DEFAULT_NGRAM, 0.5))
        .count();
    let strangers = pairs
        .iter()
        .filter(|pair| texts.share_under(pair, 1, FEW_WORDS))
        .count();
    let finding = if unlike > 0 && is_notable(unlike, long.len()) {
        format!(
            "of {} sampled long texts that are dropped, {unlike} ({}%) share under half their wording with the \
             text that is kept. A model compares topics, so these may be different documents",
            long.len(),
            100 * unlike / long.len()
        )
    } else if strangers >= LEAST_STRANGERS && is_notable(strangers, pairs.len()) {
        format!(
            "of {} sampled texts that are dropped, {strangers} ({}%) share hardly a word with the text that is \
             kept. The model may not know their language",
            pairs.len(),
            100 * strangers / pairs.len()
        )
    } else {
        return Ok(());
    };
    let advice = message!(
        ". To drop only near copies, give {METRIC} jaccard, or {CONFIRM} with jaccard_similarity"
    );
    advice.after(finding).warn();
    Ok(())
}

/// A finding about under a tenth of a sample gets no warning.
fn is_notable(count: usize, sampled: usize) -> bool {
    10 * count >= sampled
}

/// A model puts all texts of a language that it hardly knows close together.
async fn warn_if_unrelated_texts_score_high(decision: &Decision, model: &str) -> Result<()> {
    /// Fewer pairs than this may all be alike by design.
    const LEAST_PAIRS: usize = 10;
    /// Texts that share less than this of their pairs of words are taken for unrelated.
    const UNRELATED: f64 = 0.1;
    let searched = &decision.searched;
    let tau = decision.summary.tau;
    let unusable = searched.tables.unmatchable_rows(Side::Own, tau).await?;
    let unusable: HashSet<u32> = unusable.into_iter().flatten().collect();
    let rows = decision.summary.rows;
    let spread = (0..rows as u32).step_by(rows.div_ceil(2 * SAMPLE_PAIRS).max(1));
    let mut sample: Vec<u32> = spread.filter(|at| !unusable.contains(at)).collect();
    sample.sort_by_key(|&position| position_hash(position));
    let pairs: Vec<(u32, Row)> =
        (sample.windows(2).map(|pair| (pair[0], Row::Own(pair[1])))).collect();
    if pairs.len() < LEAST_PAIRS {
        return Ok(());
    }
    let scores = searched
        .matches
        .scores(searched.resources(), &pairs)
        .await?;
    let near = tau - f64::min(0.1, 1.0 - tau);
    let is_near = pairs.iter().zip(scores).filter(|(_, score)| *score >= near);
    let near_pairs: Vec<(u32, Row)> = is_near.map(|(pair, _)| *pair).collect();
    // The texts are read only if the scores give cause.
    if !is_notable(near_pairs.len(), pairs.len()) {
        return Ok(());
    }
    let texts = PairTexts::read(decision, &near_pairs).await?;
    let unrelated = (near_pairs
        .iter()
        .filter(|pair| texts.share_under(pair, 2, UNRELATED)))
    .count();
    if is_notable(unrelated, pairs.len()) {
        let warning = message!(
            "{:.0}% of random pairs of texts score {near:.2} or more under model '{model}' though they share hardly \
             any wording, so at a threshold of {tau} unrelated texts may be dropped. Give a {MODEL} that knows \
             their language, or {METRIC} jaccard, or add {CONFIRM} with jaccard_similarity",
            100.0 * unrelated as f64 / pairs.len() as f64
        );
        warning.warn();
    }
    Ok(())
}

/// The whole texts of some pairs of rows.
struct PairTexts {
    kernel: Kernel,
    rows: RowTexts,
}

impl PairTexts {
    async fn read(decision: &Decision, pairs: &[(u32, Row)]) -> Result<Self> {
        let searched = &decision.searched;
        let rows = Vec::from_iter(
            pairs
                .iter()
                .flat_map(|&(own, other)| [Row::Own(own), other]),
        );
        let names = &searched.plan.shown_texts;
        Ok(Self {
            kernel: searched.resources().kernel,
            rows: RowTexts::read(searched, names, rows.into_iter(), usize::MAX).await?,
        })
    }

    fn of(&self, &(own, other): &(u32, Row)) -> [Vec<&str>; 2] {
        [Row::Own(own), other].map(|row| self.rows.of(row).iter().map(String::as_str).collect())
    }

    fn longest_bytes(&self, pair: &(u32, Row)) -> usize {
        let texts = self.of(pair).into_iter().flatten();
        texts.map(str::len).max().unwrap_or(0)
    }

    /// Whether both rows have text, and its Jaccard similarity is under `share`.
    fn share_under(&self, pair: &(u32, Row), ngram: usize, share: f64) -> bool {
        let [a, b] = self.of(pair);
        jaccard(self.kernel, &a, &b, ngram).is_some_and(|score| score < share)
    }
}
