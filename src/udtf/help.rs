//! What each of our SQL functions is for: for `SHOW FUNCTIONS`, the shell's `\h`, and the errors
//! that follow a mistyped call.

use datafusion::common::utils::datafusion_strsim::levenshtein;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::FUNCTIONS;

/// The names of the functions that only our own plans call start with this.
pub(crate) const INTERNAL_PREFIX: &str = "sieve_";

/// The name, parameters and description of each scalar function. A session has only those of the
/// features that were compiled in.
const SCALARS: [[&str; 3]; 10] = [
    [
        "cosine_similarity",
        "a, b",
        "The cosine of the angle between two vectors, from -1 to 1.",
    ],
    [
        "cosine_distance",
        "a, b",
        "1 minus the cosine similarity of two vectors, as `a <=> b` is.",
    ],
    [
        "array_distance",
        "a, b",
        "The Euclidean distance between two vectors, as `a <-> b` is.",
    ],
    ["inner_product", "a, b", "The dot product of two vectors."],
    [
        "array_negative_inner_product",
        "a, b",
        "The negative of the dot product of two vectors, as `a <#> b` is.",
    ],
    [
        "jaccard_similarity",
        "a, b [, ngram]",
        "The share of two texts' shingles that both have. A shingle is ngram words in a row, 5 by default.",
    ],
    [
        "containment",
        "row, reference [, ngram]",
        "The share of the shingles of the text `reference` that `row` has.",
    ],
    [
        "to_vector",
        "value [, encoding]",
        "The vector that is stored as text, bytes or integers in `value`.",
    ],
    [
        "embed",
        "text [, model]",
        "The vector of a text, by a model in a folder or on the Hugging Face hub.",
    ],
    [
        "embed_image",
        "image [, model]",
        "The vector of a picture, by the built-in descriptor or an ONNX vision model.",
    ],
];

/// The name and description of each aggregate function. Both take a value and a key.
const AGGREGATES: [[&str; 2]; 2] = [
    ["min_by", "The value of the row that has the least key."],
    ["max_by", "The value of the row that has the greatest key."],
];

/// One function under one of its names.
pub(crate) struct FunctionHelp {
    pub name: String,
    /// `TABLE`, `SCALAR` or `AGGREGATE`, as `information_schema` says.
    pub kind: &'static str,
    pub syntax: String,
    pub description: &'static str,
    /// Whether this is the name by which the function calls itself.
    pub is_main_name: bool,
}

/// Our functions that `state` has, table functions first.
pub(crate) fn functions(state: &SessionState) -> Vec<FunctionHelp> {
    let tables = FUNCTIONS.iter().map(|function| FunctionHelp {
        name: function.name.to_owned(),
        kind: "TABLE",
        syntax: function.usage(),
        description: function.description,
        is_main_name: true,
    });
    let mut all: Vec<FunctionHelp> = tables.collect();
    for [main_name, parameters, description] in SCALARS {
        let Some(function) = state.scalar_functions().get(main_name) else {
            continue;
        };
        let aliases = function.aliases().iter().map(String::as_str);
        all.extend(
            [main_name]
                .into_iter()
                .chain(aliases)
                .map(|name| FunctionHelp {
                    name: name.to_owned(),
                    kind: "SCALAR",
                    syntax: format!("{name}({parameters})"),
                    description,
                    is_main_name: name == main_name,
                }),
        );
    }
    all.extend(AGGREGATES.map(|[name, description]| FunctionHelp {
        name: name.to_owned(),
        kind: "AGGREGATE",
        syntax: format!("{name}(value, key)"),
        description,
        is_main_name: true,
    }));
    all
}

/// The one of `names` that `typed` most likely stands for, if any is near.
pub(crate) fn likely_name<'a>(
    typed: &str,
    names: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let is_near = |(distance, name): &(usize, &str)| {
        *distance <= name.len().div_ceil(3).min(typed.len() / 2)
            || (typed.len() >= 4 && name.contains(&typed))
    };
    let distances = names
        .filter(|name| !name.starts_with(INTERNAL_PREFIX))
        .map(|name| (levenshtein(&typed, name), name));
    distances.filter(is_near).min().map(|(_, name)| name)
}

/// Refuses a call in FROM that no table function answers to. DataFusion would first complain of
/// its arguments, which it cannot read.
pub(super) fn check_table_function(name: &str, state: &SessionState) -> Result<()> {
    let registered = state.table_functions();
    let unquoted = name.trim_matches('"');
    let spellings = [name, unquoted, &name.to_lowercase()];
    // An application's own planner may know names that are registered nowhere.
    if state.relation_planners().len() > 1
        || spellings.iter().any(|name| registered.contains_key(*name))
    {
        return Ok(());
    }
    if state
        .scalar_functions()
        .contains_key(&unquoted.to_lowercase())
    {
        return plan_err!(
            "{name} gives a value and not a table, so call it after SELECT and not after FROM"
        );
    }
    let ours = FUNCTIONS.iter().map(|function| function.name);
    match likely_name(unquoted, ours.chain(registered.keys().map(String::as_str))) {
        Some(likely) => plan_err!("table function '{name}' not found; did you mean {likely}?"),
        None => plan_err!("table function '{name}' not found; SHOW FUNCTIONS lists the functions"),
    }
}

/// Rewords DataFusion's error for a call of a function that does not exist, or of one of ours with the wrong number of
/// arguments. For the first it suggests any name, however far or internal, and the second it calls a bug of its own.
/// It has no type for either, so they are known by their words.
pub(crate) fn explain_call(error: DataFusionError, state: &SessionState) -> DataFusionError {
    let text = error.strip_backtrace();
    let name_between = |start: &str, end: char| Some(text.split_once(start)?.1.split_once(end)?.0);
    let ours = functions(state);
    let named = |name: &str| ours.iter().find(|function| function.name == name);
    if let Some(function) = name_between("name and argument types '", '(').and_then(named) {
        return plan_datafusion_err!(
            "{} was given the wrong arguments; write {}",
            function.name,
            function.syntax
        );
    }
    let Some(name) = name_between("Invalid function '", '\'') else {
        return error;
    };
    if named(name).is_some() {
        return plan_datafusion_err!(
            "{name} gives a table and not a value, so call it after FROM, as in SELECT * FROM {name}(...)"
        );
    }
    let names = (state.scalar_functions().keys())
        .chain(state.aggregate_functions().keys())
        .chain(state.window_functions().keys());
    match likely_name(name, names.map(String::as_str)) {
        Some(likely) => plan_datafusion_err!("Invalid function '{name}'; did you mean {likely}?"),
        None => {
            plan_datafusion_err!("Invalid function '{name}'; SHOW FUNCTIONS lists the functions")
        }
    }
}

/// The table function in `tokens`, if any, that is given a subquery with no parentheses of its own.
pub(crate) fn call_with_bare_subquery(tokens: &[TokenWithSpan]) -> Option<&'static str> {
    // For each open parenthesis, the table function of ours that it follows.
    let mut open: Vec<Option<&'static str>> = Vec::new();
    let mut previous = &Token::EOF;
    for token in tokens.iter().map(|token| &token.token) {
        match (previous, token) {
            (_, Token::Whitespace(_)) => continue,
            (Token::Word(word), Token::LParen) => {
                let mut names = FUNCTIONS.iter().map(|function| function.name);
                open.push(names.find(|name| word.value.eq_ignore_ascii_case(name)));
            }
            (_, Token::LParen) => open.push(None),
            (_, Token::RParen) => open.truncate(open.len().saturating_sub(1)),
            (_, Token::Word(word)) if matches!(word.keyword, Keyword::SELECT | Keyword::WITH) => {
                if let Some(&Some(function)) = open.last() {
                    return Some(function);
                }
            }
            _ => {}
        }
        previous = token;
    }
    None
}
