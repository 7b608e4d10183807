//! Spells out what the paths in a statement mean, where DataFusion would not know.

use std::ops::ControlFlow;
use std::path::Path;

use datafusion::common::TableReference;
use datafusion::common::parsers::CompressionTypeVariant as Compression;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{
    self, Ident, ObjectName, ObjectNamePart, Query, TableAlias, TableFactor, Value, VisitMut,
    VisitorMut,
};

use crate::formats::is_path;
use crate::writers::{OutputFormat, compression_of};

/// Gives `COPY` the format and the compression that its target's name says, and lets a quoted name
/// that is no table's stand for the folder of that name.
pub fn complete_paths(ctx: &SessionContext, statement: &mut Statement) {
    let mut folders = Folders {
        ctx,
        query_names: Vec::new(),
    };
    match statement {
        Statement::Statement(inner) => {
            if let ast::Statement::ExplainTable { table_name, .. } = &mut **inner {
                folders.add_slash(table_name);
            }
            let _ = inner.visit(&mut folders);
        }
        Statement::CopyTo(copy) => {
            complete_copy(copy);
            match &mut copy.source {
                CopyToSource::Relation(name) => drop(folders.add_slash(name)),
                CopyToSource::Query(query) => drop(query.visit(&mut folders)),
            }
        }
        Statement::Explain(explain) => complete_paths(ctx, &mut explain.statement),
        Statement::CreateExternalTable(_) | Statement::Reset(_) => {}
    }
}

/// What the statement says itself comes first.
fn complete_copy(copy: &mut CopyToStatement) {
    let mut set_default = |name: &str, value: String| {
        let is_given =
            |(key, _): &(String, Value)| key.to_lowercase().trim_start_matches("format.") == name;
        if !copy.options.iter().any(is_given) {
            let value = Value::SingleQuotedString(value);
            copy.options.push((format!("format.{name}"), value));
        }
    };
    let named = OutputFormat::of(&copy.target).ok();
    let format = match (copy.stored_as.as_deref(), named) {
        (Some("JSON" | "JSONL" | "NDJSON"), _) | (None, Some(OutputFormat::JsonLines)) => "JSON",
        (None, Some(OutputFormat::Delimited(b'\t'))) => {
            set_default("delimiter", "\t".to_owned());
            "CSV"
        }
        (Some("CSV"), _) | (None, Some(OutputFormat::Delimited(_))) => "CSV",
        _ => return,
    };
    match compression_of(&copy.target) {
        Compression::UNCOMPRESSED => {}
        compression => set_default("compression", compression.to_string()),
    }
    copy.stored_as = Some(format.to_owned());
}

/// The catalog is asked for every name, even that of a table about to be created, so it takes only
/// one with a slash for a folder. Here it is known which names are read from.
struct Folders<'a> {
    ctx: &'a SessionContext,
    /// The names that `WITH` has given so far.
    query_names: Vec<String>,
}

impl Folders<'_> {
    /// Returns the name as it was, if it is changed.
    fn add_slash(&self, name: &mut ObjectName) -> Option<Ident> {
        let [ObjectNamePart::Identifier(ident)] = &mut name.0[..] else {
            return None;
        };
        let text = &ident.value;
        let is_table = || {
            let mut names = self.query_names.iter();
            names.any(|name| name.eq_ignore_ascii_case(text))
                || self
                    .ctx
                    .table_exist(TableReference::bare(text.as_str()))
                    .unwrap_or(false)
        };
        let is_quoted = ident.quote_style == Some('\'');
        if !is_quoted || is_path(text) || !Path::new(text).is_dir() || is_table() {
            return None;
        }
        let given = ident.clone();
        ident.value.push('/');
        Some(given)
    }
}

impl VisitorMut for Folders<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let named = query.with.iter().flat_map(|with| &with.cte_tables);
        (self.query_names).extend(named.map(|query| query.alias.name.value.clone()));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table {
            name,
            alias,
            args: None,
            ..
        } = table
            && let Some(name) = self.add_slash(name)
        {
            alias.get_or_insert(TableAlias {
                explicit: true,
                name,
                columns: Vec::new(),
                at: None,
            });
        }
        ControlFlow::Continue(())
    }
}
