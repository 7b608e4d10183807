//! What tells one job from another.

use std::io;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

/// Everything that a job's verdicts depend on. The threads, the memory limit and the outputs are not among it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Fingerprint {
    pub version: String,
    pub inputs: String,
    pub options: String,
    /// The hash of the model, if there is one that has a hash.
    pub model: String,
    /// A model with no hash is known by the vectors that it gives for the input's first rows.
    pub probe: Vec<f32>,
    /// The version of the table that is appended to.
    pub corpus: String,
}

impl Fingerprint {
    /// Whether the two are the same, whatever their models and corpora are.
    pub fn has_same_request(&self, other: &Self) -> bool {
        self.version == other.version
            && self.inputs == other.inputs
            && self.options == other.options
    }

    pub(crate) fn has_same_vectors(&self, other: &Self) -> bool {
        self.version == other.version && self.inputs == other.inputs && self.has_same_model(other)
    }

    fn has_same_model(&self, other: &Self) -> bool {
        /// A model on a GPU does not repeat its vectors exactly.
        const TOLERANCE: f64 = 0.01;
        let pairs = self.probe.iter().zip(&other.probe);
        let error: f64 = pairs.map(|(a, b)| f64::from(a - b).powi(2)).sum();
        let length: f64 = self.probe.iter().map(|&x| f64::from(x).powi(2)).sum();
        self.model == other.model
            && self.probe.len() == other.probe.len()
            && error.sqrt() <= TOLERANCE * length.sqrt()
    }

    /// If `other` is another job's, this says how, in words that follow "it was made".
    pub(crate) fn difference(&self, other: &Self) -> Option<&'static str> {
        let differences = [
            (self.version != other.version, "by another version"),
            (
                self.inputs != other.inputs,
                "from other inputs, or they have changed",
            ),
            (self.options != other.options, "with other options"),
            (!self.has_same_model(other), "with another model"),
            (
                self.corpus != other.corpus,
                "against another version of the corpus",
            ),
        ];
        let first = differences.into_iter().find(|difference| difference.0);
        first.map(|difference| difference.1)
    }
}

/// A hash that is the same in every process.
#[derive(Default)]
pub struct Digest(Xxh3);

impl Digest {
    pub fn of(text: &str) -> String {
        let mut digest = Self::default();
        digest.add(text);
        digest.finish()
    }

    /// Adds `text`, so that it cannot run into what follows.
    pub fn add(&mut self, text: &str) {
        self.0.update(&(text.len() as u64).to_le_bytes());
        self.0.update(text.as_bytes());
    }

    pub fn finish(&self) -> String {
        format!("{:032x}", self.0.digest128())
    }
}

impl io::Write for Digest {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
