//! The consecutive-empty stopping rule for one walk.

use std::ops::Range;

use super::Policy;

/// Ranks count from 0. Those before `stop` must be visited, whatever they turn out to hold.
#[derive(Clone, Copy, Debug, Default)]
pub struct StopLine {
    window: u32,
    /// How many ranks there are to visit.
    limit: u32,
    stop: u32,
    released: u32,
    completed: u32,
}

impl StopLine {
    pub fn new(window: u32, limit: u32) -> Self {
        Self {
            window,
            limit,
            stop: window.min(limit),
            released: 0,
            completed: 0,
        }
    }

    /// The ranks to search now. Each is returned once.
    pub fn release(&mut self, policy: Policy) -> Range<u32> {
        let start = self.released;
        self.released = match policy {
            Policy::Lookahead => self.stop,
            Policy::Continuous | Policy::Serial => self.stop.min(self.completed + 1),
        };
        start..self.released
    }

    /// A hit only ever raises the stop line, so the order of completions cannot matter. Under
    /// [`Policy::Lookahead`], an empty visit need not be reported.
    pub fn complete(&mut self, rank: u32, hit: bool) {
        self.completed += 1;
        if hit {
            let committed = (rank + 1).saturating_add(self.window).min(self.limit);
            self.stop = self.stop.max(committed);
        }
    }

    #[cfg(test)]
    pub fn is_finished(&self) -> bool {
        self.completed == self.stop
    }

    /// Ranks that the rule has spared so far.
    pub fn pruned(&self) -> u32 {
        self.limit - self.stop
    }
}
