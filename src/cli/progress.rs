//! Shows on a terminal how far a statement has come.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{Progress, Stage};

const TICK: Duration = Duration::from_millis(200);

/// Draws to standard error until it is dropped.
pub struct ProgressDisplay {
    bar: ProgressBar,
    _task: SpawnedTask<()>,
}

impl ProgressDisplay {
    pub fn start(progress: &Arc<Progress>, quiet: bool) -> Option<Self> {
        if quiet || !std::io::stderr().is_terminal() {
            return None;
        }
        progress.clear();
        let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        let progress = Arc::clone(progress);
        let drawn = bar.clone();
        let task = SpawnedTask::spawn(async move {
            let mut last: Option<Stage> = None;
            loop {
                tokio::time::sleep(TICK).await;
                if let Some(stage) = progress.stage().filter(|_| !drawn.is_finished()) {
                    if last.is_none_or(|last| last.name != stage.name || last.done > stage.done) {
                        begin(&drawn, stage);
                    }
                    drawn.set_position(stage.done);
                    last = Some(stage);
                }
            }
        });
        Some(Self { bar, _task: task })
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn begin(bar: &ProgressBar, stage: Stage) {
    let template = match stage.total {
        Some(_) => "{msg:30} {bar:30} {percent:>3}%  ETA {eta}",
        None => "{msg:30} {human_pos}",
    };
    bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
    bar.reset();
    bar.set_length(stage.total.unwrap_or(0));
    bar.set_message(stage.name);
}
