//! The names of a run's inputs and of its corpus.

use std::collections::HashMap;
use std::time::Duration;

use datafusion::common::utils::datafusion_strsim::levenshtein;
use url::Url;

/// Every version of a corpus holds the whole history, so a run's record must be small.
const MOST_PATHS: usize = 8;
/// A folder in an object store may have too many entries to list for the sake of a warning.
const LISTING_TIME: Duration = Duration::from_secs(5);

/// Returns how the history names `paths`.
pub fn describe_inputs<'a>(paths: impl ExactSizeIterator<Item = &'a String>) -> String {
    let unnamed = paths.len().saturating_sub(MOST_PATHS);
    let named = paths.take(MOST_PATHS).map(|path| without_secrets(path));
    let named = Vec::from_iter(named).join(", ");
    if unnamed == 0 {
        return named;
    }
    format!("{named} and {unnamed} more")
}

/// A web address may have a password or a signature, which the readers of the corpus must not see.
fn without_secrets(path: &str) -> String {
    match Url::parse(path) {
        Ok(mut url) if matches!(url.scheme(), "http" | "https") => {
            url.set_username("").ok();
            url.set_password(None).ok();
            url.set_query(None);
            url.into()
        }
        _ => path.to_owned(),
    }
}

/// Warns if the corpus at `uri`, which is about to be created, may be a misspelling of one beside it. `storage` holds
/// the object store's options.
pub async fn warn_of_like_names(uri: &str, storage: HashMap<String, String>) {
    let listing = tokio::time::timeout(LISTING_TIME, sieve_lance::neighbours(uri, storage));
    // The folder may not exist yet, or we may be allowed to write it and not to list it.
    let Ok(Ok(mut names)) = listing.await else {
        return;
    };
    let own = uri.trim_end_matches('/').rsplit('/').next().unwrap_or(uri);
    names.retain(|name| name != own && are_alike(name, own) == Some(true));
    names.sort();
    if !names.is_empty() {
        log::warn!(
            "'{uri}' is a new corpus, and '{}' is beside it; if that was meant, delete the new one and run again",
            names.join("', '")
        );
    }
}

/// Whether two tables' names differ by a slip of the keys. Returns `None` if one is not a table's name.
fn are_alike(a: &str, b: &str) -> Option<bool> {
    let a = a.strip_suffix(".lance")?.to_lowercase();
    let b = b.strip_suffix(".lance")?.to_lowercase();
    let length = a.chars().count().max(b.chars().count());
    Some(levenshtein(&a, &b) <= (length / 3).min(2))
}
