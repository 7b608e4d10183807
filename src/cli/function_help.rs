//! What the shell's `\h` prints.

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;

use crate::udtf::help::{functions, likely_name};

/// The name, syntax and description of what we add to SQL besides functions.
const TOPICS: [[&str; 3]; 4] = [
    [
        "nearest",
        "FROM queries q [LEFT] JOIN docs d [EXACT | APPROX] NEAREST [k] BY DISTANCE | SIMILARITY score",
        "Joins each row to the k rows with the best score, 1 by default.",
    ],
    [
        "index",
        "CREATE INDEX [name] ON table USING ivf_rq | ivf_flat (column) [WITH (partitions = n)]",
        "CREATE INDEX stores an index of a Lance table's vectors, which searches then use.",
    ],
    [
        "optimize",
        "OPTIMIZE TABLE table",
        "Merges a Lance table's small files, and adds its new rows to its indexes.",
    ],
    [
        "vacuum",
        "VACUUM table [RETAIN n DAYS | HOURS | MINUTES]",
        "Removes a Lance table's old versions. By default it keeps those of the last 7 days.",
    ],
];

/// A line for each of our functions, and for each of [`TOPICS`].
pub fn list(state: &SessionState) -> String {
    let mut ours = functions(state);
    ours.retain(|function| function.is_main_name);
    let width = ours
        .iter()
        .map(|function| function.name.len())
        .max()
        .unwrap_or_default();
    let lines = ours
        .iter()
        .map(|function| format!("{:width$}  {}\n", function.name, function.description));
    let topics = TOPICS.map(|[name, _, description]| format!("{name:width$}  {description}\n"));
    format!(
        "{}\n{}\n\\h NAME shows how to write one. SHOW FUNCTIONS; lists DataFusion's functions too.",
        lines.collect::<String>(),
        topics.concat()
    )
}

/// How to call the function `name`, which may be ours or DataFusion's, and what it does.
pub fn describe(state: &SessionState, name: &str) -> Result<String> {
    let name = name.trim_end_matches(';').to_lowercase();
    let mut known: Vec<(String, String)> = functions(state)
        .into_iter()
        .map(|function| {
            (
                function.name,
                format!("{}\n\n{}", function.syntax, function.description),
            )
        })
        .collect();
    for [name, syntax, description] in TOPICS {
        known.push((name.to_owned(), format!("{syntax}\n\n{description}")));
    }
    let scalars = state
        .scalar_functions()
        .iter()
        .map(|(name, f)| (name, f.documentation()));
    let aggregates = state
        .aggregate_functions()
        .iter()
        .map(|(name, f)| (name, f.documentation()));
    let windows = state
        .window_functions()
        .iter()
        .map(|(name, f)| (name, f.documentation()));
    for (name, documentation) in scalars.chain(aggregates).chain(windows) {
        if let Some(text) = documentation {
            known.push((
                name.clone(),
                format!("{}\n\n{}", text.syntax_example, text.description),
            ));
        }
    }
    if let Some((_, text)) = known.iter().find(|(other, _)| *other == name) {
        return Ok(text.clone());
    }
    match likely_name(&name, known.iter().map(|(name, _)| name.as_str())) {
        Some(likely) => plan_err!("there is no function {name}; did you mean {likely}?"),
        None => plan_err!("there is no function {name}; type \\h for the list"),
    }
}
