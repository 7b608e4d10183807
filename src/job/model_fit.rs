//! Warns when a model's idea of likeness is not what its user is likely to mean. It measures a sample, and changes no row.

use std::collections::HashSet;

use sieve_dedup::{Duplicate, Row, Side};
use sieve_engine::metric::Metric;
use sieve_engine::vectors::position_hash;
use sieve_runtime::message;
use sieve_shingles::{DEFAULT_NGRAM, jaccard};

use super::decision::Decision;
use super::error::Result;
use super::row_texts::RowTexts;

const SAMPLE_PAIRS: usize = 200;
/// A finding about less than this share of a sample gets no warning.
const NOTABLE_SHARE: f64 = 0.1;

/// Measures a job whose texts were embedded. One that has a second condition is protected by it already.
pub(super) async fn warn_of_poor_fit(decision: &Decision) -> Result<()> {
    let plan = &decision.searched.plan;
    let Some(texts) = plan
        .text_summary
        .as_ref()
        .filter(|_| plan.spec.confirm.is_none())
    else {
        return Ok(());
    };
    if let Some(long_bytes) = texts.long_text_bytes {
        warn_if_drops_share_little(decision, long_bytes).await?;
    }
    if plan.spec.metric == Metric::Cosine.into() {
        warn_if_unrelated_texts_score_high(decision, &texts.model).await?;
    }
    Ok(())
}

/// A model sees only the topic of a long text, or only its opening.
async fn warn_if_drops_share_little(decision: &Decision, long_bytes: usize) -> Result<()> {
    let mut dropped: Vec<Duplicate> = decision.verdicts.duplicates().collect();
    dropped.sort_by_key(|row| position_hash(row.position));
    dropped.truncate(SAMPLE_PAIRS);
    let pairs: Vec<(u32, Row)> = dropped.iter().map(|row| (row.position, row.kept)).collect();
    let measured = shared_wording(decision, &pairs, DEFAULT_NGRAM).await?;
    let long: Vec<f64> = (measured.iter().flatten())
        .filter(|pair| pair.longest_bytes >= long_bytes)
        .map(|pair| pair.jaccard)
        .collect();
    let unlike = long.iter().filter(|&&jaccard| jaccard < 0.5).count();
    if unlike > 0 && unlike as f64 >= NOTABLE_SHARE * long.len() as f64 {
        let warning = message!(
            "of {} sampled long texts that are dropped, {unlike} ({:.0}%) share under half their wording with the \
             text that is kept. A model compares topics, so these may be different documents. To drop only near \
             copies, give {METRIC} jaccard, or add {CONFIRM} with jaccard_similarity",
            long.len(),
            100.0 * unlike as f64 / long.len() as f64
        );
        warning.warn();
    }
    Ok(())
}

/// A model puts all texts of a language that it hardly knows close together.
async fn warn_if_unrelated_texts_score_high(decision: &Decision, model: &str) -> Result<()> {
    /// Fewer pairs than this may all be alike by design.
    const LEAST_PAIRS: usize = 10;
    /// Texts that share less than this of their pairs of words are taken for unrelated.
    const UNRELATED: f64 = 0.1;
    let searched = &decision.searched;
    let tau = decision.summary.tau;
    let unusable = searched.tables.unmatchable_rows(Side::Own, tau)?;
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
    let similarity = searched.matches.similarity();
    let scores = similarity.scores(searched.resources(), &pairs).await?;
    let near = tau - f64::min(0.1, 1.0 - tau);
    let is_near = pairs.iter().zip(scores).filter(|(_, score)| *score >= near);
    let near_pairs: Vec<(u32, Row)> = is_near.map(|(pair, _)| *pair).collect();
    let notable = NOTABLE_SHARE * pairs.len() as f64;
    // The texts are read only if the scores give cause.
    if (near_pairs.len() as f64) < notable {
        return Ok(());
    }
    let measured = shared_wording(decision, &near_pairs, 2).await?;
    let unrelated = (measured.iter().flatten()).filter(|pair| pair.jaccard < UNRELATED);
    let unrelated = unrelated.count();
    if unrelated as f64 >= notable {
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

struct Measured {
    jaccard: f64,
    /// The length of the longest text of the two rows.
    longest_bytes: usize,
}

/// Measures each pair, unless one of its rows has no text.
async fn shared_wording(
    decision: &Decision,
    pairs: &[(u32, Row)],
    ngram: usize,
) -> Result<Vec<Option<Measured>>> {
    let searched = &decision.searched;
    let rows = pairs
        .iter()
        .flat_map(|&(own, other)| [Row::Own(own), other]);
    let texts = RowTexts::read(searched, &searched.plan.shown_texts, rows, usize::MAX).await?;
    let measure = |&(own, other): &(u32, Row)| {
        let [a, b] = [Row::Own(own), other]
            .map(|row| Vec::from_iter(texts.of(row).iter().map(String::as_str)));
        Some(Measured {
            jaccard: jaccard(searched.resources().kernel, &a, &b, ngram)?,
            longest_bytes: a.iter().chain(&b).map(|text| text.len()).max()?,
        })
    };
    Ok(pairs.iter().map(measure).collect())
}
