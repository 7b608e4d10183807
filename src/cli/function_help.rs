//! What the shell's `\h` prints.

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;

use crate::udtf::help::{functions, likely_name};

/// A line for each of our functions.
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
    lines.collect::<String>()
        + "\n\\h NAME shows how to call a function. SHOW FUNCTIONS; lists DataFusion's too."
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
