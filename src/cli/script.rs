//! Reads a SQL script, and cuts it where its dialect may change.

use std::io::Read;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

/// Reads a script in UTF-8, or in what its byte-order mark says.
pub fn decode(source: impl Read, name: &str) -> Result<String> {
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    let decoded = decoder.utf8_passthru(true).strip_bom(true).build(source);
    std::io::read_to_string(decoded)
        .map_err(|error| exec_datafusion_err!("cannot read {name}: {error}"))
}

/// Cuts `script` after its first statement that sets the dialect, and returns what follows, which
/// must not be parsed until that statement has run. Blanks stand in for the part before, so that an
/// error gives the right line.
pub fn split_after_dialect_change(script: &mut String, dialect: &dyn Dialect) -> Option<String> {
    const SETTING: &[u8] = b"dialect";
    let mut windows = script.as_bytes().windows(SETTING.len());
    windows.find(|window| window.eq_ignore_ascii_case(SETTING))?;
    let mut tokens = Vec::new();
    // The rest may not even be tokens in this dialect. If the fault is earlier, parsing reports it.
    (Tokenizer::new(dialect, script).tokenize_with_location_into_buf(&mut tokens)).ok();
    let mut statements = tokens.split_inclusive(|token| token.token == Token::SemiColon);
    let last = statements.find(|tokens| sets_dialect(tokens))?.last()?;
    let Location { line, column } = (last.token == Token::SemiColon).then_some(last.span.start)?;
    let lines_before = line as usize - 1;
    let columns = column as usize;
    let line_start: usize = (script.split_inclusive('\n').take(lines_before))
        .map(str::len)
        .sum();
    let in_line: usize = (script[line_start..].chars().take(columns))
        .map(char::len_utf8)
        .sum();
    let rest = script.split_off(line_start + in_line);
    Some("\n".repeat(lines_before) + &" ".repeat(columns) + &rest)
}

fn sets_dialect(statement: &[TokenWithSpan]) -> bool {
    let mut words = statement.iter().filter_map(|token| match &token.token {
        Token::Word(word) => Some(word),
        _ => None,
    });
    (words.next()).is_some_and(|word| matches!(word.keyword, Keyword::SET | Keyword::RESET))
        && words.any(|word| word.value.to_lowercase().ends_with("dialect"))
}
