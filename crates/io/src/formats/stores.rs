//! One set of object store credentials for DataFusion and for Lance, which each have a client.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionConfig;
use object_store::ObjectStore;
use parking_lot::Mutex;
use url::{Position, Url};

/// The options given for each bucket. They hold secrets, so this type must not derive `Debug`.
#[derive(Default)]
pub struct StoreOptions(Mutex<HashMap<String, HashMap<String, String>>>);

/// The prefix of an option in SQL, and that of the same key in the environment and the clients.
const PREFIXES: [(&str, &str); 3] = [("aws.", "aws_"), ("gcp.", "google_"), ("azure.", "azure_")];

/// Returns the clients' name for `key`, if it is a store option such as `aws.region`.
pub fn client_key(key: &str) -> Option<String> {
    let key = key.to_lowercase();
    (PREFIXES.iter()).find_map(|(sql, client)| Some(format!("{client}{}", key.strip_prefix(sql)?)))
}

/// Parses the URL of an object, or returns `None` for a local path.
pub fn remote_url(path: &str) -> Option<Url> {
    Url::parse(path)
        .ok()
        .filter(|url| url.has_host() && url.scheme() != "file")
}

/// Returns the kind of store, under any of its schemes, and the bucket.
pub fn bucket_identity(url: &Url) -> (&str, String) {
    let kind = match url.scheme() {
        "s3" | "s3a" | "s3+ddb" => "s3",
        "az" | "azure" | "adl" | "abfs" | "abfss" => "azure",
        other => other,
    };
    // Azure also has `container@account`.
    let name = Some(url.username())
        .filter(|name| !name.is_empty())
        .or(url.host_str());
    (kind, name.unwrap_or_default().to_lowercase())
}

fn bucket(url: &Url) -> String {
    format!(
        "{}://{}",
        url.scheme(),
        &url[Position::BeforeHost..Position::AfterPort]
    )
}

/// Gives DataFusion a client for `path`, set up from the environment, unless it has one.
pub fn ensure(state: &SessionState, path: &str) -> Result<()> {
    let registry = &state.runtime_env().object_store_registry;
    match remote_url(path) {
        Some(url) if registry.get_store(&url).is_err() => configure(state, &url, HashMap::new()),
        _ => Ok(()),
    }
}

/// Sets up the bucket of `url` from the environment and `options`, for the rest of the session.
pub fn configure(state: &SessionState, url: &Url, options: HashMap<String, String>) -> Result<()> {
    state
        .runtime_env()
        .register_object_store(url, client(url, options.clone())?);
    if let Some(known) = state.config().get_extension::<StoreOptions>() {
        known.0.lock().insert(bucket(url), options);
    }
    Ok(())
}

/// Makes a client for the bucket of `url`, from the environment and `options`.
pub fn client(url: &Url, options: HashMap<String, String>) -> Result<Arc<dyn ObjectStore>> {
    let environment = std::env::vars_os()
        .filter_map(|(key, value)| {
            Some((
                key.into_string().ok()?.to_lowercase(),
                value.into_string().ok()?,
            ))
        })
        .filter(|(key, _)| PREFIXES.iter().any(|(_, client)| key.starts_with(client)));
    let bucket = bucket(url);
    let root = Url::parse(&bucket).map_err(|error| plan_datafusion_err!("{bucket}: {error}"))?;
    // A client refuses plain HTTP unless it is told otherwise, and whoever writes `http://` has asked for it.
    let plain = (url.scheme() == "http").then(|| ("allow_http".to_owned(), "true".to_owned()));
    let (store, _) = object_store::parse_url_opts(&root, environment.chain(options).chain(plain))
        .map_err(|error| plan_datafusion_err!("cannot reach {bucket}: {error}"))?;
    Ok(Arc::from(store))
}

/// Returns what Lance needs for `path` beyond the environment, which it reads itself.
pub fn options_for(config: &SessionConfig, path: &str) -> HashMap<String, String> {
    let known = || {
        config
            .get_extension::<StoreOptions>()?
            .0
            .lock()
            .get(&bucket(&remote_url(path)?))
            .cloned()
    };
    known().unwrap_or_default()
}
