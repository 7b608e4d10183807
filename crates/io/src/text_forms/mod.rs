//! Finds the texts that a user names: a column, a path into one, or a conversation.

mod conformed;
mod conversation;

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::common::{DFSchema, Result};
use serde::{Deserialize, Serialize};
use sieve_runtime::messages::column_list;
use sieve_runtime::{message, option_error};

pub use self::conformed::Conformed;
pub use self::conversation::ConversationText;
use self::conversation::{has_roles, is_conversation, plain_role};
use crate::vector_forms::ColumnPath;

/// Whether a column of this type holds text. One that is all null may stand for text too.
pub fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string() || other.is_null(),
    }
}

/// Whether a column of this type holds text, or a conversation that can be read as text.
pub fn is_readable(data_type: &DataType) -> bool {
    is_text(data_type) || is_conversation(data_type)
}

/// Where the texts of a table and of its reference tables are, as the user wrote it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TextNames {
    pub own: Vec<String>,
    /// Each reference table uses those of these that it has. One that has none must have all of `own`.
    pub against: Vec<String>,
    /// Only the turns of these roles count in a conversation. With none, every turn does.
    pub roles: Vec<String>,
}

/// What a named column must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    Text,
    /// Any values, as they are. A conversation is read as text only to choose its turns by their roles.
    Anything,
}

/// A table's columns, and what messages call the table.
#[derive(Clone, Copy)]
pub struct TextTable<'a> {
    pub name: &'a str,
    pub fields: &'a Fields,
}

impl TextTable<'_> {
    fn resolve(self, path: &str) -> Result<ColumnPath> {
        let schema = DFSchema::from_unqualified_fields(self.fields.clone(), Default::default())?;
        ColumnPath::resolve(&schema, path)
    }

    fn has(self, path: &str) -> bool {
        self.resolve(path).is_ok()
    }
}

impl TextNames {
    /// The texts of each table, of which the first is the table itself and the others are its references. Their
    /// expressions name columns without a qualifier.
    pub fn find(&self, tables: &[TextTable], holding: Holding) -> Result<Vec<Vec<ColumnPath>>> {
        let references = &tables[1..];
        let is_absent = |name: &&String| !references.iter().any(|table| table.has(name));
        if let Some(name) = self.against.iter().find(is_absent) {
            return Err(option_error!(
                "{AGAINST_TEXT} names '{name}', and no table of {AGAINST} has such a column"
            ));
        }
        let mut found = vec![self.find_in(tables[0], &self.own, holding)?];
        for &table in references {
            let names = self.of_reference(table);
            if let Some(name) = names.iter().find(|name| !table.has(name)) {
                return Err(option_error!(
                    "{} has no column '{name}'; name its text with {AGAINST_TEXT}. Its columns are {}",
                    table.name,
                    column_list(table.fields.iter().map(|field| field.name()))
                ));
            }
            if !self.against.is_empty() && !self.against.contains(&names[0]) {
                let names = names.join("', '");
                message!(
                    "{} has no column of {AGAINST_TEXT}, so its '{names}' is compared",
                    table.name
                )
                .warn();
            }
            found.push(self.find_in(table, &names, holding)?);
        }
        if !self.roles.is_empty() && !self.names_turns_with_roles(tables) {
            return Err(option_error!(
                "{ROLE} chooses the turns of a conversation, and {TEXT} names none. A conversation is a list \
                 of `role` and `content`, or of `from` and `value`"
            ));
        }
        Ok(found)
    }

    /// Those of the texts that `table` has, for showing to a person. A conversation is shown as text.
    pub fn shown(&self, table: TextTable, is_reference: bool) -> Vec<ColumnPath> {
        let names = if is_reference {
            self.of_reference(table)
        } else {
            self.own.clone()
        };
        let found = names.iter().filter_map(|name| table.resolve(name).ok());
        found.map(|path| self.as_text(path, None)).collect()
    }

    fn of_reference(&self, table: TextTable) -> Vec<String> {
        let names: Vec<String> =
            (self.against.iter().filter(|name| table.has(name)).cloned()).collect();
        if names.is_empty() {
            self.own.clone()
        } else {
            names
        }
    }

    fn find_in(
        &self,
        table: TextTable,
        names: &[String],
        holding: Holding,
    ) -> Result<Vec<ColumnPath>> {
        let mut found: Vec<ColumnPath> = Vec::new();
        for name in names {
            let mut path = (table.resolve(name)).map_err(|error| {
                option_error!("in {TEXT}: {} has {}", table.name, error.message())
            })?;
            if holding == Holding::Text || !self.roles.is_empty() {
                path = self.as_text(path, Some(table));
            }
            if holding == Holding::Text && !is_text(&path.data_type) {
                return Err(option_error!(
                    "{TEXT} must name text or a conversation, and column '{name}' of {} is {}",
                    table.name,
                    path.data_type
                ));
            }
            if found.iter().any(|other| other.name == path.name) {
                return Err(option_error!("{TEXT} names '{name}' twice"));
            }
            found.push(path);
        }
        Ok(found)
    }

    fn names_turns_with_roles(&self, tables: &[TextTable]) -> bool {
        let fits = |table: &TextTable, name: &String| {
            let path = table.resolve(name);
            // With no rows, the type of a column may be unknown.
            path.is_ok_and(|path| path.data_type.is_null() || has_roles(&path.data_type))
        };
        let names = || self.own.iter().chain(&self.against);
        (tables.iter()).any(|table| names().any(|name| fits(table, name)))
    }

    /// The text of a conversation, and anything else as it is. A warning names `table` if its turns lack a role.
    fn as_text(&self, path: ColumnPath, table: Option<TextTable>) -> ColumnPath {
        if !is_conversation(&path.data_type) {
            return path;
        }
        let column = table.map(|table| format!("'{}' of {}", path.name, table.name));
        let mut name = path.name;
        let mut roles = Vec::new();
        if has_roles(&path.data_type) && !self.roles.is_empty() {
            roles.extend(self.roles.iter().map(|role| plain_role(role)));
            roles.sort();
            roles.dedup();
            name = format!("{name} ({})", roles.join(", "));
        }
        ColumnPath {
            name,
            expr: ConversationText::of(path.expr, &roles, column),
            data_type: DataType::LargeUtf8,
        }
    }
}
