//! Loads each model once in a process, on a thread of its own.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use parking_lot::Mutex;
use sieve_embed::{Download, Hub, Model};
use sieve_engine::runtime::Progress;
use tokio::sync::oneshot;

use super::threads::blocking;

/// How many models stay in memory when nothing is using them.
const KEPT_MODELS: usize = 4;

/// The most recently used is last.
static SLOTS: Mutex<Vec<Arc<Slot>>> = Mutex::new(Vec::new());

struct Slot {
    name: String,
    /// When a folder's files last changed, so that a model that is saved again is loaded again.
    changed: Option<SystemTime>,
    model: OnceLock<Arc<Model>>,
    loading: Mutex<()>,
}

/// Dropping the future stops a download.
pub(super) async fn load(name: &str, progress: &Arc<Progress>) -> Result<Arc<Model>> {
    let slot = Slot::of(name);
    if let Some(model) = slot.model.get() {
        return Ok(Arc::clone(model));
    }
    let (progress, (sender, receiver)) = (Arc::clone(progress), oneshot::channel());
    std::thread::Builder::new().spawn(move || {
        let loaded = slot.fill(&progress, || sender.is_closed());
        sender.send(loaded).ok();
    })?;
    receiver.await.map_err(|_| stopped(name))?
}

/// For planning and for scalar functions, which cannot await.
pub(super) fn load_blocking(name: &str, progress: &Progress) -> Result<Arc<Model>> {
    let slot = Slot::of(name);
    if let Some(model) = slot.model.get() {
        return Ok(Arc::clone(model));
    }
    let fill = || slot.fill(progress, || false);
    blocking(|| std::thread::scope(|scope| scope.spawn(fill).join())).map_err(|_| stopped(name))?
}

fn stopped(name: &str) -> DataFusionError {
    exec_datafusion_err!("the thread that was loading model '{name}' stopped")
}

pub(super) fn failure(error: sieve_embed::Error) -> DataFusionError {
    DataFusionError::Execution(error.to_string())
}

impl Slot {
    fn of(name: &str) -> Arc<Self> {
        let changed = last_change(Path::new(name), 2);
        let mut slots = SLOTS.lock();
        let earlier = slots.iter().position(|slot| slot.name == name);
        let current = (earlier.map(|at| slots.remove(at))).filter(|slot| slot.changed == changed);
        let slot = current.unwrap_or_else(|| {
            Arc::new(Self {
                name: name.to_owned(),
                changed,
                model: OnceLock::new(),
                loading: Mutex::new(()),
            })
        });
        slots.push(Arc::clone(&slot));
        if slots.len() > KEPT_MODELS {
            slots.remove(0);
        }
        slot
    }

    fn fill(&self, progress: &Progress, is_cancelled: impl Fn() -> bool) -> Result<Arc<Model>> {
        let _turn = self.loading.lock();
        if let Some(model) = self.model.get() {
            return Ok(Arc::clone(model));
        }
        let shown = std::cell::Cell::new(0);
        let watch = |download: Download| {
            if download.done == 0 {
                progress.begin("downloading the model", download.total.map(|n| n as usize));
            }
            progress.advance(download.done.saturating_sub(shown.replace(download.done)) as usize);
            match is_cancelled() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        };
        let model = Model::load(&self.name, &Hub::from_env(), &watch).map_err(failure)?;
        Ok(Arc::clone(self.model.get_or_init(|| Arc::new(model))))
    }
}

/// Of a model's files, down to `depth` folders. `None` if there are none, as for a name on the hub.
fn last_change(folder: &Path, depth: usize) -> Option<SystemTime> {
    let of_entry = |entry: std::fs::DirEntry| {
        let path = entry.path();
        match path.extension().and_then(|ending| ending.to_str()) {
            Some("json" | "safetensors" | "onnx") => path.metadata().ok()?.modified().ok(),
            None if depth > 1 => last_change(&path, depth - 1),
            _ => None,
        }
    };
    folder.read_dir().ok()?.flatten().filter_map(of_entry).max()
}
