//! Refuses SQL that would overflow the stack.
//!
//! The parser limits parentheses, but it reads `a + b + c` in a loop, and makes of it a tree as deep
//! as the chain is long. Even dropping such a tree recurses, so its depth is bounded from the tokens.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

const MAX_DEPTH: usize = 4096;

/// The chains that are open inside one pair of brackets, loosest first.
#[derive(Default)]
struct Chains {
    /// Of set operations, joins and CTEs.
    relations: usize,
    /// Whether a comma is a join.
    is_in_from: bool,
    /// Of AND and OR.
    conditions: usize,
    operators: usize,
    /// The depth of the deepest bracket among the operands so far.
    inner: usize,
    /// Of the expressions that have ended.
    deepest: usize,
}

impl Chains {
    fn expression_depth(&self) -> usize {
        self.deepest
            .max(self.conditions + self.operators + self.inner)
    }

    fn depth(&self) -> usize {
        self.relations + self.expression_depth()
    }

    fn end_expression(&mut self) {
        self.deepest = self.expression_depth();
        (self.conditions, self.operators, self.inner) = (0, 0, 0);
    }

    /// Goes back to the last of the brackets `around` these.
    fn close(&mut self, around: &mut Vec<Self>) {
        let closed = std::mem::replace(self, around.pop().unwrap_or_default());
        self.inner = self.inner.max(closed.depth() + 1);
    }

    fn end_operand_of_condition(&mut self) {
        self.inner = self.inner.max(std::mem::take(&mut self.operators));
        self.conditions += 1;
    }
}

pub(super) fn check(tokens: &[TokenWithSpan]) -> Result<()> {
    use Keyword::{
        AND, AT, BETWEEN, BY, CASE, COLLATE, END, EXCEPT, FROM, ILIKE, IN, INTERSECT, IS, JOIN,
        LIKE, OR, SELECT, SIMILAR, UNION, VALUES, WHEN, WHERE, XOR,
    };
    let mut chains = Chains::default();
    let mut around = Vec::new();
    let mut previous = Keyword::NoKeyword;
    let mut open_cases = 0;
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::Whitespace(_) => continue,
            Token::SemiColon => (chains, around) = Default::default(),
            Token::LParen | Token::LBracket | Token::LBrace => {
                chains.relations += usize::from(previous == Keyword::AS);
                chains.operators += usize::from(*token == Token::LBracket);
                around.push(std::mem::take(&mut chains));
            }
            Token::RParen | Token::RBracket | Token::RBrace => chains.close(&mut around),
            Token::Comma => {
                chains.end_expression();
                chains.relations += usize::from(chains.is_in_from);
            }
            Token::Word(word) => match word.keyword {
                UNION | EXCEPT | INTERSECT | JOIN => {
                    chains.end_expression();
                    chains.relations += 1;
                }
                FROM if previous == Keyword::DISTINCT => {}
                BY | FROM | SELECT | VALUES | WHERE => {
                    chains.end_expression();
                    chains.is_in_from = word.keyword == FROM;
                }
                // Like a bracket, so that its branches do not end the chain that it is in.
                CASE => {
                    open_cases += 1;
                    around.push(std::mem::take(&mut chains));
                }
                WHEN => chains.end_expression(),
                END if open_cases > 0 => {
                    open_cases -= 1;
                    chains.close(&mut around);
                }
                AND | OR | XOR => chains.end_operand_of_condition(),
                AT | BETWEEN | COLLATE | ILIKE | IN | IS | LIKE | SIMILAR => chains.operators += 1,
                _ => {}
            },
            Token::Number(..) | Token::Placeholder(_) | Token::SingleQuotedString(_) => {}
            Token::Period => {}
            _ => chains.operators += 1,
        }
        previous = match token {
            Token::Word(word) => word.keyword,
            _ => Keyword::NoKeyword,
        };
        if chains.depth() + around.len() > MAX_DEPTH {
            return plan_err!(
                "the statement is nested more than {MAX_DEPTH} deep at line {}, counting each \
                 operator, join or UNION of a chain; use an IN list or VALUES, or group the chain \
                 in parentheses",
                span.start.line
            );
        }
    }
    Ok(())
}
