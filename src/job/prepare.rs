//! The step between opening a job's tables and planning its search.

use sieve_runtime::message;
pub(super) use sieve_runtime::messages::HIDDEN_PREFIX;

use super::error::{Error, ErrorKind, Result};
#[cfg(feature = "embed")]
pub(super) use super::text::Texts;
use super::{PictureSummary, TextSummary};

/// What a job embedded. It is either texts or pictures.
#[cfg_attr(not(feature = "embed"), allow(dead_code))]
pub(super) struct Embedded {
    pub texts: Option<TextSummary>,
    pub pictures: Option<PictureSummary>,
    /// The rows that were read, in all the tables. A cluster takes only tables that can be read twice, and counts none.
    pub rows: Option<usize>,
}

impl Embedded {
    /// A stream that can be read only once would seem empty to the search.
    pub fn check_second_reading(&self, rows: usize) -> Result<()> {
        let Some(before) = self.rows.filter(|&before| before != rows) else {
            return Ok(());
        };
        let fault = message!(
            "the tables had {before} rows when they were embedded, and then {rows}; with {} \
             they are read twice, so save a stream to a file first",
            if self.pictures.is_some() { IMAGE } else { TEXT }
        );
        Err(Error::new(ErrorKind::Other, fault))
    }
}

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
    ) -> Result<Option<Self>> {
        Ok(None)
    }

    pub fn embedding(&self) -> Option<super::corpus::Embedding> {
        match *self {}
    }

    pub async fn identify_model(
        &self,
        _: &datafusion::prelude::SessionContext,
        _: &mut sieve_checkpoint::Fingerprint,
    ) -> Result<()> {
        match *self {}
    }

    pub fn stage(&self) -> &'static str {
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
    ) -> Result<Embedded> {
        match self {}
    }
}
