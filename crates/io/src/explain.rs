//! How operators appear in EXPLAIN.

use std::fmt;

use datafusion::physical_plan::DisplayFormatType;

/// Writes an operator's line of EXPLAIN, or its box in the tree format.
pub fn explain(
    format: DisplayFormatType,
    f: &mut fmt::Formatter,
    name: &str,
    items: &[(&str, String)],
) -> fmt::Result {
    let items: Vec<String> = items
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    match format {
        DisplayFormatType::TreeRender => f.write_str(&items.join("\n")),
        _ if items.is_empty() => f.write_str(name),
        _ => write!(f, "{name}: {}", items.join(", ")),
    }
}
