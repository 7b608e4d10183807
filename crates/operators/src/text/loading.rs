//! Loads each model once in a process, on a thread of its own.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use parking_lot::Mutex;
use sieve_embed::{Download, Hub, Medium, Model};
use sieve_runtime::Progress;
use tokio::sync::oneshot;

use super::threads::blocking;

/// How many models stay in memory when nothing is using them.
const KEPT_MODELS: usize = 4;

/// The models in memory, with the most recently used last.
static SLOTS: Mutex<Vec<Arc<Slot>>> = Mutex::new(Vec::new());

struct Slot {
    medium: Medium,
    name: String,
    model: OnceLock<Arc<Model>>,
    loading: Mutex<()>,
}

/// Dropping the future stops a download.
pub(super) async fn load(
    medium: Medium,
    name: &str,
    progress: &Arc<Progress>,
) -> Result<Arc<Model>> {
    let slot = Slot::of(medium, name);
    if let Some(model) = slot.model.get() {
        return Ok(Arc::clone(model));
    }
    let progress = Arc::clone(progress);
    let (sender, receiver) = oneshot::channel();
    std::thread::Builder::new().spawn(move || {
        let loaded = slot.fill(&progress, || sender.is_closed());
        sender.send(loaded).ok();
    })?;
    receiver.await.map_err(|_| stopped(name))?
}

/// Loads a model for planning or for a scalar function, which cannot await.
pub(super) fn load_blocking(medium: Medium, name: &str, progress: &Progress) -> Result<Arc<Model>> {
    let slot = Slot::of(medium, name);
    if let Some(model) = slot.model.get() {
        return Ok(Arc::clone(model));
    }
    let fill = || slot.fill(progress, || false);
    blocking(|| std::thread::scope(|scope| scope.spawn(fill).join())).map_err(|_| stopped(name))?
}

/// Loads the model that a plan was made with. A cluster's executor resolves the name for itself,
/// and may have other files under it.
pub(super) fn load_planned(medium: Medium, name: &str, hash: &str) -> Result<Arc<Model>> {
    let model = load_blocking(medium, name, &Progress::default())?;
    if model.hash() != hash {
        return Err(exec_datafusion_err!(
            "model '{name}' has other files on an executor than on the client; give a folder with \
             the same files everywhere, or name a commit, as in owner/name@commit"
        ));
    }
    Ok(model)
}

fn stopped(name: &str) -> DataFusionError {
    exec_datafusion_err!("the thread that was loading model '{name}' stopped")
}

pub(super) fn failure(error: sieve_embed::Error) -> DataFusionError {
    DataFusionError::Execution(error.to_string())
}

impl Slot {
    fn of(medium: Medium, name: &str) -> Arc<Self> {
        let mut slots = SLOTS.lock();
        let earlier = slots
            .iter()
            .position(|slot| slot.medium == medium && slot.name == name);
        // A model that has been saved or downloaded again is loaded again.
        let is_current = |slot: &Arc<Self>| slot.model.get().is_none_or(|model| model.is_current());
        let current = earlier.map(|at| slots.remove(at)).filter(is_current);
        let slot = current.unwrap_or_else(|| {
            Arc::new(Self {
                medium,
                name: name.to_owned(),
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
            if is_cancelled() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        let model =
            Model::load_for(self.medium, &self.name, &Hub::from_env(), &watch).map_err(failure)?;
        Ok(Arc::clone(self.model.get_or_init(|| Arc::new(model))))
    }
}
