//! How far a long statement has come.

use parking_lot::Mutex;

/// The progress of a session's long-running work, for a display to poll.
///
/// Put one in the session with `SessionConfig::with_extension`. Statements that run at the same
/// time overwrite each other's reports.
#[derive(Debug, Default)]
pub struct Progress(Mutex<Option<Stage>>);

/// One step of a statement, such as training centroids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stage {
    /// What is being done, in a few words.
    pub name: &'static str,
    /// Units of work finished.
    pub done: u64,
    /// Units of work in all, when that is known.
    pub total: Option<u64>,
}

impl Progress {
    /// The stage that began last, unless [`Progress::clear`] was called since.
    pub fn stage(&self) -> Option<Stage> {
        *self.0.lock()
    }

    /// Forgets the last stage. Call it between statements.
    pub fn clear(&self) {
        *self.0.lock() = None;
    }

    #[doc(hidden)]
    pub fn begin(&self, name: &'static str, total: Option<usize>) {
        *self.0.lock() = Some(Stage {
            name,
            done: 0,
            total: total.map(|total| total as u64),
        });
    }

    #[doc(hidden)]
    pub fn advance(&self, units: usize) {
        if let Some(stage) = self.0.lock().as_mut() {
            stage.done += units as u64;
        }
    }
}
