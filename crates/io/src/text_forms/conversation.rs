//! A conversation as one text: what is said in its turns, each on a line of its own.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, LargeStringArray, StringViewArray};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use parking_lot::Mutex;
use serde::Deserialize;
use sieve_runtime::{cast, message};

use super::is_text;
use crate::vector_forms::lists::{Lists, item_of};

/// The fields that hold a turn's role and what is said, as OpenAI and ShareGPT call them.
const SPELLINGS: [(&str, &str); 2] = [("role", "content"), ("from", "value")];
/// What is said may be a list of parts, such as pictures and texts. This field holds a part's text.
const PART_TEXT: &str = "text";
/// The kinds of part, by which a list of them in JSON is told from a text that happens to be JSON.
const PART_KINDS: [&str; 7] = [
    "text",
    "image",
    "audio",
    "video",
    "file",
    "tool_use",
    "tool_result",
];

/// Whether a column of this type is a conversation: a list of texts, or of turns with roles.
pub(super) fn is_conversation(data_type: &DataType) -> bool {
    has_roles(data_type) || item_of(data_type).is_some_and(|turn| is_text(turn.data_type()))
}

pub(super) fn has_roles(data_type: &DataType) -> bool {
    item_of(data_type).is_some_and(|turn| !spellings_of(turn.data_type()).is_empty())
}

/// The one name of a role, since OpenAI and ShareGPT each have their own.
pub(super) fn plain_role(role: &str) -> String {
    match role.to_lowercase().as_str() {
        "human" => "user".to_owned(),
        "gpt" => "assistant".to_owned(),
        other => other.to_owned(),
    }
}

/// A file may mix both spellings, and its turns then have all four fields.
fn spellings_of(turn: &DataType) -> Vec<(&'static str, &'static str)> {
    let DataType::Struct(fields) = turn else {
        return Vec::new();
    };
    let fits = |(role, content): &(&str, &str)| {
        type_of(fields, role).is_some_and(is_text)
            && type_of(fields, content).is_some_and(|said| is_text(said) || has_parts(said))
    };
    SPELLINGS.into_iter().filter(fits).collect()
}

fn type_of<'a>(fields: &'a Fields, name: &str) -> Option<&'a DataType> {
    Some(fields.find(name)?.1.data_type())
}

fn has_parts(said: &DataType) -> bool {
    let part = item_of(said).map(|part| part.data_type());
    matches!(part, Some(DataType::Struct(fields)) if type_of(fields, PART_TEXT).is_some_and(is_text))
}

/// Gives the text of a conversation, or NULL if nothing is said in it. Any further arguments are the roles whose turns
/// count, as [`plain_role`] gives them.
#[derive(Debug)]
pub struct ConversationText {
    signature: Signature,
    /// What a warning calls the column. It is taken once the first turns have been checked for the roles.
    unchecked: Mutex<Option<String>>,
}

impl Default for ConversationText {
    fn default() -> Self {
        Self {
            signature: Signature::variadic_any(Volatility::Immutable),
            unchecked: Mutex::new(None),
        }
    }
}

impl PartialEq for ConversationText {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for ConversationText {}

impl Hash for ConversationText {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl ConversationText {
    /// With a `column` to name, it warns of a role that the first conversations lack.
    pub(super) fn of(conversation: Expr, roles: &[String], column: Option<String>) -> Expr {
        let function = Self {
            unchecked: Mutex::new(column),
            ..Self::default()
        };
        let arguments = [conversation].into_iter().chain(roles.iter().map(lit));
        ScalarUDF::from(function).call(arguments.collect())
    }

    fn check_roles(&self, wanted: &[&str], speakers: &[Option<String>], rows: usize) {
        let Some(column) = self.unchecked.lock().take_if(|_| !speakers.is_empty()) else {
            return;
        };
        let seen: BTreeSet<&str> = speakers.iter().flatten().map(String::as_str).collect();
        for role in wanted.iter().filter(|role| !seen.contains(*role)) {
            let others = Vec::from_iter(seen.iter().copied().take(8)).join(", ");
            let warning = message!(
                "none of {rows} conversation(s) in {column} has a turn of {ROLE} '{role}'; their roles are {others}"
            );
            warning.warn();
        }
    }

    fn texts_of(&self, conversations: &ArrayRef, roles: &[&str]) -> Result<LargeStringArray> {
        let unfit = || internal_datafusion_err!("{} is no conversation", conversations.data_type());
        let Lists { items, spans } = Lists::of(conversations).ok_or_else(unfit)?;
        let mut speaker_columns = Vec::new();
        let mut said_columns = Vec::new();
        for (role, content) in spellings_of(items.data_type()) {
            speaker_columns.push(as_texts(&field_of(&items, role)?)?);
            said_columns.push(what_is_said(&field_of(&items, content)?)?);
        }
        if said_columns.is_empty() {
            said_columns.push(as_texts(&items)?);
        }
        let mut speakers = Vec::new();
        if !roles.is_empty() {
            speakers.extend(
                (0..items.len()).map(|turn| first_text(&speaker_columns, turn).map(plain_role)),
            );
            self.check_roles(roles, &speakers, conversations.len());
        }
        let counts = |turn: usize| {
            roles.is_empty()
                || speakers[turn]
                    .as_deref()
                    .is_some_and(|own| roles.contains(&own))
        };
        Ok(joined(spans, |turn| {
            let said = first_text(&said_columns, turn).filter(|_| counts(turn))?;
            Some(text_of_json_parts(said).map_or(Cow::Borrowed(said), Cow::Owned))
        }))
    }
}

impl ScalarUDFImpl for ConversationText {
    fn name(&self) -> &str {
        "sieve_conversation_text"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::LargeUtf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let conversations = call.args[0].to_array(call.number_rows)?;
        let roles: Vec<&str> = (call.args[1..].iter())
            .filter_map(|role| match role {
                ColumnarValue::Scalar(role) => role.try_as_str()?,
                ColumnarValue::Array(_) => None,
            })
            .collect();
        Ok(ColumnarValue::Array(Arc::new(
            self.texts_of(&conversations, &roles)?,
        )))
    }
}

/// The text of each turn, given the field that holds it as text or as a list of parts.
fn what_is_said(content: &ArrayRef) -> Result<StringViewArray> {
    let Some(parts) = Lists::of(content) else {
        return as_texts(content);
    };
    let texts = [as_texts(&field_of(&parts.items, PART_TEXT)?)?];
    let said = joined(parts.spans, |part| {
        first_text(&texts, part).map(Cow::Borrowed)
    });
    Ok(StringViewArray::from(&said))
}

/// Where some turns have parts and others a plain text, the JSON reader leaves the parts as JSON.
fn text_of_json_parts(said: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Part {
        #[serde(rename = "type")]
        kind: String,
        text: Option<String>,
    }
    let parts: Vec<Part> =
        serde_json::from_str(Some(said).filter(|said| said.starts_with('['))?).ok()?;
    let is_known = |part: &Part| PART_KINDS.iter().any(|kind| part.kind.contains(kind));
    let texts = parts.iter().filter_map(|part| part.text.as_deref());
    parts
        .iter()
        .all(is_known)
        .then(|| Vec::from_iter(texts).join("\n"))
}

fn first_text(columns: &[StringViewArray], row: usize) -> Option<&str> {
    let column = columns.iter().find(|column| column.is_valid(row))?;
    Some(column.value(row))
}

/// For each of `spans`, the texts of its items on a line each, or NULL if they have none.
fn joined<'a>(
    spans: Vec<Range<usize>>,
    text_of: impl Fn(usize) -> Option<Cow<'a, str>>,
) -> LargeStringArray {
    let join = |span: Range<usize>| {
        let lines = Vec::from_iter(span.filter_map(&text_of).filter(|text| !text.is_empty()));
        (!lines.is_empty()).then(|| lines.join("\n"))
    };
    spans.into_iter().map(join).collect()
}

/// A field of some structs. It is NULL where the struct is, whatever Arrow has left there.
fn field_of(structs: &ArrayRef, name: &str) -> Result<ArrayRef> {
    let field = structs
        .as_struct_opt()
        .and_then(|all| all.column_by_name(name));
    let field = field.ok_or_else(|| internal_datafusion_err!("a turn has no '{name}'"))?;
    if structs.null_count() == 0 || field.data_type().is_null() {
        return Ok(Arc::clone(field));
    }
    Ok(nullif(field, &is_null(structs)?)?)
}

fn as_texts(array: &ArrayRef) -> Result<StringViewArray> {
    Ok(cast(array, &DataType::Utf8View)?.as_string_view().clone())
}
