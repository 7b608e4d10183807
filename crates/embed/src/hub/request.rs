//! Asks the hub about one file, or for it.

use std::error::Error;
use std::time::Duration;

use reqwest::blocking::{Client, Response};
use reqwest::redirect::Policy;
use reqwest::{Method, Url};

use super::Hub;

const MAX_REDIRECTS: usize = 10;

/// The answer at the end of any redirects.
pub(super) struct Answer(pub Response);

impl Answer {
    /// `path` is the part of the URL after the endpoint. A failure is described without any URL,
    /// since the endpoint may hold a password and a redirect a signature.
    ///
    /// A large file is on another host. HEAD stops short of that, since it is the hub's own answer
    /// that describes the file.
    pub fn to(method: &Method, hub: &Hub, path: &[&str]) -> Result<Self, String> {
        const BAD_ENDPOINT: &str = "HF_ENDPOINT is not an http or https URL";
        let describe = |error: reqwest::Error| root_cause(&error.without_url());
        let mut url = Url::parse(&hub.endpoint).map_err(|_| BAD_ENDPOINT)?;
        (url.path_segments_mut().map_err(|()| BAD_ENDPOINT)?)
            .pop_if_empty()
            .extend(path);
        let client = Client::builder()
            .user_agent(concat!("datafusion-sieve/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
            .timeout(hub.timeout)
            .build()
            .map_err(describe)?;
        let origin = url.origin();
        for _ in 0..MAX_REDIRECTS {
            let mut request = client.request(method.clone(), url.clone());
            if let Some(token) = hub.token.as_ref().filter(|_| url.origin() == origin) {
                request = request.bearer_auth(token);
            }
            let request = request.header("accept-encoding", "identity");
            let answer = Self(request.send().map_err(describe)?);
            let is_described = *method == Method::HEAD && answer.header("x-linked-etag").is_some();
            if is_described || !answer.0.status().is_redirection() {
                return Ok(answer);
            }
            let next = answer
                .header("location")
                .and_then(|location| url.join(location).ok());
            url = next.ok_or("a redirect leads nowhere")?;
        }
        Err("there are too many redirects".to_owned())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.headers().get(name)?.to_str().ok()
    }

    /// How long to wait before asking again, if the hub is busy and `retries` have been made so far.
    pub fn retry_after(&self, retries: u32) -> Option<Duration> {
        const MAX_RETRIES: u32 = 4;
        const MAX_SECONDS: u64 = 300;
        let is_busy = matches!(self.0.status().as_u16(), 408 | 429 | 500 | 502..=504);
        // The hub itself sends `RateLimit: "resolvers";r=0;t=55`, with the seconds left in `t`.
        let until_reset = || {
            self.header("ratelimit")?
                .split(';')
                .find_map(|part| part.trim().strip_prefix("t="))
        };
        let stated = self
            .header("retry-after")
            .or_else(|| until_reset().filter(|_| self.0.status() == 429));
        let seconds = stated
            .and_then(|text| text.parse().ok())
            .unwrap_or(1 << retries);
        (is_busy && retries < MAX_RETRIES && seconds <= MAX_SECONDS)
            .then(|| Duration::from_secs(seconds))
    }

    /// The name of the file's bytes, if it is safe as a file's name.
    pub fn etag(&self) -> Option<&str> {
        let etag = self.header("x-linked-etag").or(self.header("etag"))?;
        let etag = etag.trim_start_matches("W/").trim_matches('"');
        let is_plain = etag
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        (is_plain && !etag.is_empty()).then_some(etag)
    }

    pub fn size(&self) -> Option<u64> {
        let own = self
            .header("content-length")
            .filter(|_| self.0.status().is_success());
        self.header("x-linked-size").or(own)?.parse().ok()
    }
}

/// The innermost cause, which is the one that says what happened.
pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.last().unwrap_or(error).to_string()
}
