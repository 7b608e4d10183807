//! Shows on a terminal how far a statement has come.

use std::fmt::Write;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressState, ProgressStyle};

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

fn write_rate(state: &ProgressState, out: &mut dyn Write) {
    let written = match state.per_sec() {
        rate if rate >= 10.0 => write!(out, "{}/s", HumanCount(rate as u64)),
        rate if rate > 0.0 => write!(out, "{rate:.2}/s"),
        _ => Ok(()),
    };
    written.ok();
}

fn begin(bar: &ProgressBar, stage: Stage) {
    let template = match stage.total {
        Some(_) => "{msg:30} {bar:30} {percent:>3}%  {rate}  {eta} left",
        None => "{msg:30} {human_pos}  {rate}",
    };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    bar.set_style(style.with_key("rate", write_rate));
    bar.reset();
    // What was done before the stage was first seen, as by an earlier run, says nothing of the rate.
    bar.set_position(stage.done);
    bar.reset_eta();
    bar.set_length(stage.total.unwrap_or(0));
    bar.set_message(stage.name);
}
