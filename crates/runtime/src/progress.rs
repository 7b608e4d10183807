//! How far a long statement has come.

use parking_lot::Mutex;

/// The progress of a session's long-running work, for a display to poll.
///
/// Put one in the session with `SessionConfig::with_extension`. Statements that run at the same
/// time overwrite each other's reports.
#[derive(Debug, Default)]
pub struct Progress {
    stage: Mutex<Option<Stage>>,
    /// The name and the total of a stage that is still to begin.
    expected: Mutex<Option<(&'static str, usize)>>,
}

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
        *self.stage.lock()
    }

    /// Forgets the last stage. Call it between statements.
    pub fn clear(&self) {
        *self.stage.lock() = None;
        *self.expected.lock() = None;
    }

    /// Gives the total of the next stage called `name`, whose own code sees only a stream and so cannot know it.
    #[doc(hidden)]
    pub fn expect(&self, name: &'static str, total: Option<usize>) {
        *self.expected.lock() = total.map(|total| (name, total));
    }

    #[doc(hidden)]
    pub fn begin(&self, name: &'static str, total: Option<usize>) {
        let expected = self.expected.lock().take_if(|expected| expected.0 == name);
        let total = total.or(expected.map(|expected| expected.1));
        *self.stage.lock() = Some(Stage {
            name,
            done: 0,
            total: total.map(|total| total as u64),
        });
    }

    #[doc(hidden)]
    pub fn advance(&self, units: usize) {
        if let Some(stage) = self.stage.lock().as_mut() {
            stage.done += units as u64;
        }
    }
}
