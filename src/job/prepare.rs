//! The step between opening a job's tables and planning its search.

#[cfg(feature = "embed")]
pub(super) use super::text::Texts;

/// Starts the name of a column that the job adds for its own use. No output has such a column.
pub(super) const HIDDEN_PREFIX: &str = "__sieve_";

/// Without the feature `embed`, no job is on texts.
#[cfg(not(feature = "embed"))]
pub(super) enum Texts {}

#[cfg(not(feature = "embed"))]
impl Texts {
    pub async fn prepare(
        _: &datafusion::prelude::SessionContext,
        _: &mut super::relations::Relations,
        _: &super::Options,
        _: &mut crate::spec::Spec,
    ) -> super::Result<Option<Self>> {
        Ok(None)
    }

    pub fn embedding(&self) -> Option<super::corpus::Embedding> {
        match *self {}
    }

    pub async fn identify_model(
        &self,
        _: &datafusion::prelude::SessionContext,
        _: &mut sieve_checkpoint::Fingerprint,
    ) -> super::Result<()> {
        match *self {}
    }

    pub fn cells(&self, _: &[Option<usize>]) -> Option<usize> {
        match *self {}
    }

    pub async fn embed(
        self,
        _: &datafusion::prelude::SessionContext,
        _: &mut super::relations::Relations,
        _: &super::Options,
        _: &mut crate::spec::Spec,
        _: Option<&sieve_checkpoint::Checkpoint>,
    ) -> super::Result<super::TextSummary> {
        match self {}
    }
}
