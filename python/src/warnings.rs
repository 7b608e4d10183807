//! Holds the engine's warnings until a Python thread raises them.

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;
use pyo3::prelude::*;

static PENDING: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Collector;

impl Log for Collector {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= Level::Warn && metadata.target().starts_with("datafusion_sieve")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            PENDING.lock().push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

pub fn start_collecting() {
    if log::set_logger(&Collector).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

#[pyfunction]
pub fn take_warnings() -> Vec<String> {
    std::mem::take(&mut PENDING.lock())
}
