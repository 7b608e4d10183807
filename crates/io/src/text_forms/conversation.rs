//! A conversation as one text: what is said in its turns, each on a line of its own.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, LargeStringBuilder, StringViewArray};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use sieve_runtime::cast;

use super::is_text;
use crate::vector_forms::lists::{Lists, item_of};

/// The fields that hold a turn's role and what is said, as OpenAI and ShareGPT call them.
const SPELLINGS: [(&str, &str); 2] = [("role", "content"), ("from", "value")];
/// What is said may be a list of parts, such as pictures and texts. This field holds a part's text.
const PART_TEXT: &str = "text";

/// How a list holds the turns of a conversation.
#[derive(Clone, Copy)]
pub(super) enum Turns {
    /// Each turn is a text.
    Plain,
    /// Each turn is a struct with these two fields.
    Named {
        role: &'static str,
        content: &'static str,
    },
}

impl Turns {
    /// It is `None` if a column of this type is no conversation.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let fields = match item_of(data_type)?.data_type() {
            DataType::Struct(fields) => fields,
            other => return is_text(other).then_some(Self::Plain),
        };
        let fits = |(role, content): &(&str, &str)| {
            type_of(fields, role).is_some_and(is_text)
                && type_of(fields, content).is_some_and(|said| is_text(said) || has_parts(said))
        };
        let (role, content) = SPELLINGS.into_iter().find(fits)?;
        Some(Self::Named { role, content })
    }

    pub fn have_roles(self) -> bool {
        matches!(self, Self::Named { .. })
    }
}

fn type_of<'a>(fields: &'a Fields, name: &str) -> Option<&'a DataType> {
    Some(fields.find(name)?.1.data_type())
}

fn has_parts(said: &DataType) -> bool {
    let part = item_of(said).map(|part| part.data_type());
    matches!(part, Some(DataType::Struct(fields)) if type_of(fields, PART_TEXT).is_some_and(is_text))
}

/// Gives the text of a conversation, or NULL if nothing is said in it. Any further arguments are the roles whose turns
/// count, in lower case.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ConversationText(Signature);

impl Default for ConversationText {
    fn default() -> Self {
        Self(Signature::variadic_any(Volatility::Immutable))
    }
}

impl ConversationText {
    pub(super) fn of(conversation: Expr, roles: &[String]) -> Expr {
        let arguments = [conversation].into_iter().chain(roles.iter().map(lit));
        ScalarUDF::from(Self::default()).call(arguments.collect())
    }
}

impl ScalarUDFImpl for ConversationText {
    fn name(&self) -> &str {
        "sieve_conversation_text"
    }

    fn signature(&self) -> &Signature {
        &self.0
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
        Ok(ColumnarValue::Array(texts_of(&conversations, &roles)?))
    }
}

fn texts_of(conversations: &ArrayRef, roles: &[&str]) -> Result<ArrayRef> {
    let unfit = || internal_datafusion_err!("{} is no conversation", conversations.data_type());
    let Lists { items, spans } = Lists::of(conversations).ok_or_else(unfit)?;
    let mut speakers = None;
    let mut said = Arc::clone(&items);
    if let Turns::Named { role, content } =
        Turns::of(conversations.data_type()).ok_or_else(unfit)?
    {
        speakers = Some(as_texts(&field_of(&items, role)?)?).filter(|_| !roles.is_empty());
        said = field_of(&items, content)?;
    }
    if let Some(parts) = Lists::of(&said) {
        said = joined(
            &as_texts(&field_of(&parts.items, PART_TEXT)?)?,
            parts.spans,
            |_| true,
        );
    }
    let counts = |turn: usize| {
        speakers.as_ref().is_none_or(|speakers| {
            speakers.is_valid(turn) && roles.contains(&speakers.value(turn).to_lowercase().as_str())
        })
    };
    Ok(joined(&as_texts(&said)?, spans, counts))
}

/// For each of `spans`, those of its `texts` that count, on a line each.
fn joined(
    texts: &StringViewArray,
    spans: Vec<Range<usize>>,
    counts: impl Fn(usize) -> bool,
) -> ArrayRef {
    let mut rows = LargeStringBuilder::new();
    for span in spans {
        let said =
            span.filter(|&at| texts.is_valid(at) && !texts.value(at).is_empty() && counts(at));
        let lines: Vec<&str> = said.map(|at| texts.value(at)).collect();
        rows.append_option((!lines.is_empty()).then(|| lines.join("\n")));
    }
    Arc::new(rows.finish())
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
