//! Keeps which rows are kept. That is all that the shards need, so a run that has only those left reads no other input.

use datafusion::arrow::buffer::BooleanBuffer;
use sieve_checkpoint::Checkpoint;

use crate::job::decision::Decision;
use crate::job::error::Result;
use crate::job::summary::Summary;

const LOG: &str = "verdicts";

/// What an earlier run decided.
pub(in crate::job) struct Decided {
    pub summary: Summary,
    /// Whether each row is kept, by position.
    pub keep: BooleanBuffer,
}

impl Decided {
    pub fn save(checkpoint: &Checkpoint, decision: &Decision) -> Result<()> {
        let summary = &decision.summary;
        let mut log = checkpoint.log(LOG)?;
        log.append(&serde_json::to_vec(summary).map_err(std::io::Error::from)?)?;
        // A number may come back from JSON with another last digit.
        let mut rest = summary.tau.to_le_bytes().to_vec();
        rest.extend_from_slice(&decision.keep.values().sliced());
        log.append(&rest)?;
        Ok(log.sync()?)
    }

    pub fn load(checkpoint: &Checkpoint) -> Result<Option<Self>> {
        let mut log = checkpoint.log(LOG)?;
        let records = log.read()?.zip(log.read()?);
        Ok(records.and_then(|(summary, rest)| Self::decode(&summary, &rest)))
    }

    fn decode(summary: &[u8], rest: &[u8]) -> Option<Self> {
        let mut summary: Summary = serde_json::from_slice(summary).ok()?;
        let (tau, bits) = rest.split_first_chunk()?;
        summary.tau = f64::from_le_bytes(*tau);
        (bits.len() >= summary.rows.div_ceil(8)).then(|| Self {
            keep: BooleanBuffer::new(bits.into(), 0, summary.rows),
            summary,
        })
    }
}
