//! Answers as the Hugging Face hub does, with weights on a second host.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion_sieve_embed::Hub;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::models::ModelFiles;

pub const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
pub const TOKEN: &str = "hf_made_up_for_this_test";

/// Has the models `open/model` and `gated/model`.
pub struct MockHub {
    pub url: String,
    pub home: TempDir,
    /// The heads of the requests to the hub, and to the host of the weights.
    pub requests: Arc<Mutex<Vec<String>>>,
    pub weight_requests: Arc<Mutex<Vec<String>>>,
    /// Whether the connection drops halfway through the weights.
    pub breaks: Arc<AtomicBool>,
    /// Each of these files is answered once with a bare status, as by a mirror or a proxy.
    pub mishaps: Arc<Mutex<Vec<(&'static str, u16)>>>,
}

impl MockHub {
    pub fn start(model: ModelFiles) -> Self {
        let requests = Arc::default();
        let weight_requests = Arc::default();
        let breaks = Arc::new(AtomicBool::new(false));
        let files = model.0.clone();
        let is_broken = Arc::clone(&breaks);
        let weights = serve(&weight_requests, move |path, _| {
            let mut answer = reply(200, "etag: \"other\"\r\n", &files[&path[1..]]);
            if is_broken.load(Ordering::SeqCst) {
                answer.truncate(answer.len() - 100);
            }
            answer
        });
        let mishaps = Arc::new(Mutex::new(Vec::<(&str, u16)>::new()));
        let pending = Arc::clone(&mishaps);
        let url = serve(&requests, move |path, head| {
            let mut pending = pending.lock();
            if let Some(at) = pending.iter().position(|(file, _)| path.ends_with(file)) {
                return reply(pending.remove(at).1, "retry-after: 0\r\n", b"");
            }
            let refuse = |status, code| {
                reply(
                    status,
                    &format!("x-error-code: {code}\r\n"),
                    head.as_bytes(),
                )
            };
            let [_, owner, _, _, revision, file] = path.splitn(6, '/').collect::<Vec<_>>()[..]
            else {
                return refuse(401, "RepoNotFound");
            };
            let commit = format!("x-repo-commit: {COMMIT}\r\n");
            let etag = file.replace(['/', '.', '_'], "-");
            match (owner, model.0.get(file)) {
                ("gated", _) if !head.contains(&format!("Bearer {TOKEN}\r")) => {
                    refuse(401, "GatedRepo")
                }
                ("gated" | "open", _) if !["main", COMMIT].contains(&revision) => {
                    refuse(404, "RevisionNotFound")
                }
                ("gated" | "open", None) => reply(
                    404,
                    &format!("{commit}x-error-code: EntryNotFound\r\n"),
                    b"",
                ),
                ("gated" | "open", Some(bytes)) if file.ends_with(".json") => {
                    reply(200, &format!("{commit}etag: W/\"{etag}\"\r\n"), bytes)
                }
                ("gated" | "open", Some(_)) => {
                    let headers = format!(
                        "{commit}x-linked-etag: \"{etag}\"\r\nlocation: {weights}/{file}\r\n"
                    );
                    reply(302, &headers, b"")
                }
                _ => refuse(401, "RepoNotFound"),
            }
        });
        let home = tempfile::tempdir().unwrap();
        Self {
            url,
            home,
            requests,
            weight_requests,
            breaks,
            mishaps,
        }
    }

    /// A client of this hub, with `variables` set too.
    pub fn client(&self, variables: &[(&str, &str)]) -> Hub {
        let own = [
            ("HF_ENDPOINT", &*self.url),
            ("HF_HOME", self.home.path().to_str().unwrap()),
        ];
        Hub::from_variables(|name| {
            let found = variables
                .iter()
                .chain(&own)
                .find(|variable| variable.0 == name);
            found.map(|variable| variable.1.to_owned())
        })
    }

    /// The files in the cache of `open/model`, sorted.
    pub fn cached(&self) -> Vec<String> {
        let root = self.home.path().join("hub/models--open--model");
        let relative = |path: PathBuf| path.strip_prefix(&root).unwrap().display().to_string();
        let mut paths: Vec<String> = files_in(&root).into_iter().map(relative).collect();
        paths.sort();
        paths
    }
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries
            .flat_map(|entry| files_in(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn reply(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status} -\r\n{headers}connection: close\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

/// `answer` takes a request's path and its whole head. Gives the server's URL.
fn serve(
    log: &Arc<Mutex<Vec<String>>>,
    answer: impl Fn(&str, &str) -> Vec<u8> + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let log = Arc::clone(log);
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let mut head = String::new();
            while reader.read_line(&mut head).is_ok_and(|bytes| bytes > 2) {}
            log.lock().push(head.clone());
            let mut bytes = answer(head.split(' ').nth(1).unwrap_or("/"), &head);
            if head.starts_with("HEAD") {
                bytes.truncate(4 + bytes.windows(4).position(|end| end == b"\r\n\r\n").unwrap());
            }
            stream.write_all(&bytes).ok();
        }
    });
    url
}
