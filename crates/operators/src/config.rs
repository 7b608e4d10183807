//! The `sieve.*` settings.

use std::any::Any;
use std::sync::LazyLock;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

use sieve_engine::scheduler::Policy;
use sieve_engine::search::StopRule;
use sieve_kernel::Kernel;
use sieve_runtime::{ReadFrom, Resources};

#[derive(Clone, Debug)]
pub struct Settings {
    pub scheduler: Policy,
    /// `None` takes the fastest that the CPU has.
    kernel: Option<Kernel>,
    read_from: ReadFrom,
    pub rewrite_joins: bool,
    /// As the `window` argument of `vector_search`.
    pub join_window: String,
    pub split: Split,
    /// How many tasks share a search's queries on a cluster.
    pub tasks: usize,
}

/// How a cluster's tasks share a search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    /// By shards if there are several, and otherwise by queries.
    Auto,
    Queries,
    Shards,
    /// Nothing goes to the cluster.
    None,
}

impl Split {
    const NAMED: [(&str, Self); 4] = [
        ("auto", Self::Auto),
        ("queries", Self::Queries),
        ("shards", Self::Shards),
        ("none", Self::None),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

const READ_FROM: [(&str, ReadFrom); 3] = [
    ("auto", ReadFrom::Auto),
    ("index", ReadFrom::Index),
    ("table", ReadFrom::Table),
];

const MAX_TASKS: usize = 65_536;

impl Default for Settings {
    fn default() -> Self {
        Self {
            scheduler: Policy::default(),
            kernel: None,
            read_from: ReadFrom::default(),
            rewrite_joins: true,
            join_window: "exact".to_owned(),
            split: Split::Auto,
            tasks: 16,
        }
    }
}

impl Settings {
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get().cloned().unwrap_or_default()
    }

    pub fn kernel(&self) -> Kernel {
        // For the commands and the Python functions, which have no SET.
        static BY_DEFAULT: LazyLock<Kernel> = LazyLock::new(|| {
            let named = parse_kernel(&std::env::var("SIEVE_KERNEL").unwrap_or("auto".to_owned()));
            let named = named
                .inspect_err(|error| log::warn!("SIEVE_KERNEL is ignored: {}", error.message()));
            named.ok().flatten().unwrap_or_else(Kernel::fastest)
        });
        self.kernel.unwrap_or(*BY_DEFAULT)
    }

    /// `resources`, with the choices made here.
    pub fn apply(&self, resources: Resources) -> Resources {
        Resources {
            kernel: self.kernel(),
            policy: self.scheduler,
            read_from: self.read_from,
            ..resources
        }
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
            "scheduler" => {
                self.scheduler = parse_choice(
                    key,
                    &value,
                    &Policy::ALL.map(|policy| (policy.name(), policy)),
                )?
            }
            "read_from" => self.read_from = parse_choice(key, &value, &READ_FROM)?,
            "split" => self.split = parse_choice(key, &value, &Split::NAMED)?,
            "tasks" => {
                let tasks = value
                    .parse()
                    .ok()
                    .filter(|tasks| (1..=MAX_TASKS).contains(tasks));
                self.tasks = tasks.ok_or_else(|| {
                    config_datafusion_err!(
                        "sieve.tasks must be a whole number from 1 to {MAX_TASKS}, not '{value}'"
                    )
                })?;
            }
            "kernel" => self.kernel = parse_kernel(&value)?,
            "rewrite_joins" => {
                let invalid = |_| {
                    config_datafusion_err!(
                        "sieve.rewrite_joins must be true or false, not '{value}'"
                    )
                };
                self.rewrite_joins = value.parse().map_err(invalid)?;
            }
            "join_window" if StopRule::parse(&value, 0.0).is_some() => self.join_window = value,
            "join_window" => {
                return config_err!(
                    "sieve.join_window must be {}, not '{value}'",
                    StopRule::EXPECTED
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
                "The instruction set: auto, avx512_vnni, avx2, neon or portable",
            ),
            entry(
                "read_from",
                READ_FROM[self.read_from as usize].0,
                "Whether a search screens by a Lance index's codes: auto, index or table",
            ),
            entry(
                "rewrite_joins",
                &self.rewrite_joins.to_string(),
                "Whether similarity and top-k joins run as searches",
            ),
            entry(
                "join_window",
                &self.join_window,
                "The window of such a search. Any but 'exact' may lose pairs",
            ),
            entry(
                "split",
                self.split.name(),
                "How a cluster shares a search: auto, queries, shards or none",
            ),
            entry(
                "tasks",
                &self.tasks.to_string(),
                "How many tasks share a search's queries on a cluster",
            ),
        ]
    }
}

fn parse_choice<T: Copy>(key: &str, value: &str, choices: &[(&str, T)]) -> Result<T> {
    let chosen = choices.iter().find(|choice| choice.0 == value);
    chosen.map(|choice| choice.1).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|choice| choice.0).collect();
        config_datafusion_err!(
            "sieve.{key} must be one of {}, not '{value}'",
            names.join(", ")
        )
    })
}

fn parse_kernel(value: &str) -> Result<Option<Kernel>> {
    let kernel = Kernel::available().find(|kernel| kernel.name() == value);
    if kernel.is_some() || value == "auto" {
        return Ok(kernel);
    }
    let names: Vec<&str> = Kernel::available().map(Kernel::name).collect();
    let problem = if Kernel::NAMES.contains(&value) {
        "this CPU cannot run the kernel"
    } else {
        "there is no kernel"
    };
    config_err!(
        "{problem} '{value}'; set sieve.kernel to one of auto, {}",
        names.join(", ")
    )
}
