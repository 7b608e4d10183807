//! `VACUUM table [RETAIN n DAYS]`, which removes the old versions of a Lance table.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast::{VacuumStatement, Value};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use sieve_corpus::History;

use super::index_ddl::writable;

const USAGE: &str = "write VACUUM table [RETAIN n DAYS | HOURS | MINUTES]";
const DEFAULT_RETENTION: &str = "7 DAYS";

/// The parser knows only Redshift's VACUUM, whose one clause with a value is `TO value PERCENT`. So this turns a final
/// `RETAIN 7 DAYS`, as Delta Lake has it, into `TO '7 DAYS' PERCENT`.
pub(super) fn respell_retention(tokens: &mut [TokenWithSpan]) {
    let is_word = |own: &TokenWithSpan, word: &str| {
        matches!(own.token, Token::Word(_)) && own.to_string().eq_ignore_ascii_case(word)
    };
    for statement in tokens.split_mut(|own| own.token == Token::SemiColon) {
        let is_blank = |own: &TokenWithSpan| matches!(own.token, Token::Whitespace(_));
        let mut words = Vec::from_iter(statement.iter_mut().filter(|own| !is_blank(own)));
        if let [first, _, .., retain, count, unit] = &mut words[..]
            && is_word(first, "VACUUM")
            && is_word(retain, "RETAIN")
        {
            count.token = Token::SingleQuotedString(format!("{count} {unit}"));
            retain.token = Token::make_keyword("TO");
            unit.token = Token::make_keyword("PERCENT");
        }
    }
}

/// Returns a row with the counts of what was removed.
pub(super) async fn run(ctx: &SessionContext, statement: &VacuumStatement) -> Result<DataFrame> {
    let VacuumStatement {
        full: false,
        sort_only: false,
        delete_only: false,
        reindex: false,
        recluster: false,
        table_name: Some(table),
        threshold,
        boost: false,
    } = statement
    else {
        return plan_err!("VACUUM takes a table and no other clause than RETAIN; {USAGE}");
    };
    let retention = match threshold.as_ref().map(|own| &own.value) {
        None => DEFAULT_RETENTION,
        Some(Value::SingleQuotedString(retention)) => retention,
        Some(_) => return plan_err!("VACUUM takes no percentage; {USAGE}"),
    };
    let age = duration(retention).ok_or_else(|| {
        plan_datafusion_err!("cannot retain {retention}; with n a whole number, {USAGE}")
    })?;
    let dataset = writable(ctx, table).await?;
    History::preserve(&dataset).await?;
    let removed = dataset.latest().await?.remove_old_versions(age).await?;
    let column = |count: u64| Arc::new(UInt64Array::from(vec![count])) as ArrayRef;
    ctx.read_batch(RecordBatch::try_from_iter([
        ("versions_removed", column(removed.versions)),
        ("bytes_removed", column(removed.bytes)),
    ])?)
}

fn duration(text: &str) -> Option<Duration> {
    let (count, unit) = text.split_once(' ')?;
    let seconds: u64 = match unit.to_uppercase().as_str() {
        "DAY" | "DAYS" => 24 * 3600,
        "HOUR" | "HOURS" => 3600,
        "MINUTE" | "MINUTES" => 60,
        _ => return None,
    };
    Some(Duration::from_secs(
        seconds.saturating_mul(count.parse().ok()?),
    ))
}
