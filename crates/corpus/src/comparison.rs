//! How a corpus's rows were compared. A later run must compare in the same way, or the corpus would hold duplicates
//! under either way.

use std::collections::HashMap;

use datafusion::common::{Result, exec_datafusion_err, plan_err};
use serde::{Deserialize, Serialize};
use sieve_lance::Dataset;
use sieve_runtime::messages::Message;
use sieve_runtime::{message, option_error};

/// The key in the table's metadata.
pub(crate) const COMPARISON_KEY: &str = "sieve:corpus";
/// The latest version of all that a corpus stores beside its rows. A release that stores more, or computes signatures in
/// another way, raises it. This one then refuses to add rows, which would lack what that one needs.
const FORMAT: u32 = 2;
/// Format 2 added the signatures of texts, so a corpus of vectors is still of the first.
const VECTOR_FORMAT: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Comparison {
    pub metric: String,
    /// The words in a shingle, under a metric that has shingles.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ngram: Option<usize>,
    /// The columns or paths that are compared as they are. Those that are embedded are recorded with their vectors.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub text: Vec<String>,
    /// The turns of a conversation that count, in sorted order. With none, all do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub roles: Vec<String>,
    /// The hash of the files of the model that embeds the texts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model_hash: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    #[serde(flatten)]
    rest: T,
}

/// The rest of a record whose format is not known yet.
#[derive(Deserialize)]
struct Unread {}

impl Comparison {
    /// Returns `None` if no run has recorded one. Fails if a later release did.
    pub(crate) fn of(dataset: &Dataset) -> Result<Option<Self>> {
        let Some(text) = dataset.metadata().get(COMPARISON_KEY) else {
            return Ok(None);
        };
        let uri = dataset.uri();
        let damaged = |error| {
            exec_datafusion_err!(
                "the metadata '{COMPARISON_KEY}' of '{uri}' is damaged ({error}); COPY the table to a new path"
            )
        };
        let Stored::<Unread> { format, .. } = serde_json::from_str(text).map_err(damaged)?;
        if format > FORMAT {
            return plan_err!(
                "'{uri}' is a corpus of format {format}, and this release can change only those up to {FORMAT}; upgrade datafusion-sieve"
            );
        }
        let stored: Stored<Self> = serde_json::from_str(text).map_err(damaged)?;
        Ok(Some(stored.rest))
    }

    pub(crate) fn store(&self, metadata: &mut HashMap<String, String>) -> Result<()> {
        let stored = Stored {
            format: if self.text.is_empty() {
                VECTOR_FORMAT
            } else {
                FORMAT
            },
            rest: self,
        };
        let text = serde_json::to_string(&stored).map_err(std::io::Error::from)?;
        metadata.insert(COMPARISON_KEY.to_owned(), text);
        Ok(())
    }

    /// Fails if the corpus `name`, which is `dataset`, records another way of comparing.
    pub fn check(&self, name: &str, dataset: &Dataset) -> Result<()> {
        let Some(stored) = Self::of(dataset)? else {
            return Ok(());
        };
        let (option, recorded, given) = if stored.metric != self.metric {
            (message!("{METRIC}"), stored.metric, self.metric.clone())
        } else if stored.ngram != self.ngram {
            (message!("{NGRAM}"), list(stored.ngram), list(self.ngram))
        } else if stored.text != self.text {
            (message!("{TEXT}"), list(&stored.text), list(&self.text))
        } else if stored.roles != self.roles {
            (message!("{ROLE}"), list(&stored.roles), list(&self.roles))
        } else if stored.model_hash.is_some()
            && self.model_hash.is_some()
            && stored.model_hash != self.model_hash
        {
            return Err(option_error!(
                "the files of {MODEL} have changed since it made the vectors of '{name}'; restore them, or start a new corpus"
            ));
        } else {
            return Ok(());
        };
        let rest = Message::from(format!(
            " was {recorded} when '{name}' was made, and is {given} in this run; give the same, or start a new corpus"
        ));
        Err(option.followed_by(&rest).into_plan_error())
    }
}

fn list(values: impl IntoIterator<Item = impl ToString>) -> String {
    let values: Vec<String> = values.into_iter().map(|own| own.to_string()).collect();
    if values.is_empty() {
        return "not given".to_owned();
    }
    values.join(", ")
}
