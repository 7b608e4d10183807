//! The `sieve.*` settings.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

use crate::kernel::Kernel;
use crate::scheduler::Policy;
use crate::search::Window;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub scheduler: Policy,
    /// `None` takes the fastest that the CPU has.
    kernel: Option<Kernel>,
    pub rewrite_joins: bool,
    /// As the `window` argument of `vector_search`.
    pub join_window: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            scheduler: Policy::default(),
            kernel: None,
            rewrite_joins: true,
            join_window: "exact".to_owned(),
        }
    }
}

impl Settings {
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get().cloned().unwrap_or_default()
    }

    pub fn kernel(&self) -> Kernel {
        self.kernel.unwrap_or_else(Kernel::fastest)
    }

    /// Keys and values for EXPLAIN.
    pub fn explain(&self) -> [(&'static str, String); 2] {
        [
            ("scheduler", self.scheduler.name().to_owned()),
            ("kernel", self.kernel().name().to_owned()),
        ]
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "sieve";
}

// Written by hand because `extensions_options!` lists its keys without the prefix, which `SHOW` needs.
impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let value = value.to_lowercase();
        match key {
            "scheduler" => self.scheduler = parse_scheduler(&value)?,
            "kernel" => self.kernel = parse_kernel(&value)?,
            "rewrite_joins" => {
                let invalid = |_| {
                    config_datafusion_err!(
                        "sieve.rewrite_joins must be true or false, not '{value}'"
                    )
                };
                self.rewrite_joins = value.parse().map_err(invalid)?;
            }
            "join_window" if Window::parse(&value, 0.0).is_some() => self.join_window = value,
            "join_window" => {
                return config_err!(
                    "sieve.join_window must be {}, not '{value}'",
                    Window::EXPECTED
                );
            }
            _ => {
                let keys: Vec<String> = self.entries().into_iter().map(|e| e.key).collect();
                return config_err!("no setting sieve.{key}; there are {}", keys.join(", "));
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: &str, description| ConfigEntry {
            key: format!("{}.{key}", Self::PREFIX),
            value: Some(value.to_owned()),
            description,
        };
        vec![
            entry(
                "scheduler",
                self.scheduler.name(),
                "How searches are batched: lookahead, continuous or serial",
            ),
            entry(
                "kernel",
                self.kernel.map_or("auto", Kernel::name),
                "The instruction set: auto, avx512_vnni, avx2 or portable",
            ),
            entry(
                "rewrite_joins",
                &self.rewrite_joins.to_string(),
                "Whether a join on a cosine threshold runs as a search",
            ),
            entry(
                "join_window",
                &self.join_window,
                "The window of such a search. Any but 'exact' may lose pairs",
            ),
        ]
    }
}

fn parse_scheduler(value: &str) -> Result<Policy> {
    let policy = Policy::ALL.into_iter().find(|p| p.name() == value);
    policy.ok_or_else(|| {
        let names = Policy::ALL.map(Policy::name).join(", ");
        config_datafusion_err!("sieve.scheduler must be one of {names}, not '{value}'")
    })
}

fn parse_kernel(value: &str) -> Result<Option<Kernel>> {
    let kernel = Kernel::available().find(|kernel| kernel.name() == value);
    if kernel.is_some() || value == "auto" {
        return Ok(kernel);
    }
    let names: Vec<&str> = Kernel::available().map(Kernel::name).collect();
    let problem = match Kernel::NAMES.contains(&value) {
        true => "this CPU cannot run the kernel",
        false => "there is no kernel",
    };
    config_err!(
        "{problem} '{value}'; set sieve.kernel to one of auto, {}",
        names.join(", ")
    )
}
