//! Messages that name an option as the user wrote it: `order_by` in SQL, Python and Rust, and `--order-by` in the command.
//!
//! The code that finds a fault does not know which front end is in use. So it writes the option as a placeholder, such as
//! `{ORDER_BY}`, and [`message!`](crate::message) fills the text in once for each spelling. A user's own text in the message
//! is never searched, and a misspelt placeholder does not compile.

use std::error::Error;
use std::fmt;
use std::sync::OnceLock;

use datafusion_common::DataFusionError;

/// Starts the name of a column that we add for our own use. No output or message has such a column.
pub const HIDDEN_PREFIX: &str = "__sieve_";
/// Ends the name of a column of vectors that we add beside the column that they were decoded from.
pub const DECODED_SUFFIX: &str = " (decoded)";

/// Lists the columns `names` for a message, without those that we have added.
pub fn column_list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let mut shown: Vec<&str> = names.into_iter().map(String::as_str).collect();
    shown.retain(|name| !name.starts_with(HIDDEN_PREFIX) && !name.ends_with(DECODED_SUFFIX));
    if shown.is_empty() {
        return "none".to_owned();
    }
    shown.join(", ")
}

/// How an error names an option.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Spelling {
    /// As SQL, Python and Rust do: `order_by`.
    #[default]
    Keywords,
    /// As the command does: `--order-by`.
    Flags,
}

/// How warnings name options. They go to the process's one logger, so the command sets this once for the process.
pub static WARNING_SPELLING: OnceLock<Spelling> = OnceLock::new();

macro_rules! option_names {
    ($($name:ident: $keyword:literal, $flag:literal;)*) => {
        /// The placeholders in [`Spelling::Keywords`].
        pub mod keywords {
            $(pub const $name: &str = concat!("`", $keyword, "`");)*
            /// It is put in words, since SQL, Python and Rust each write the value in their own way.
            pub const NO_SELF_MATCH: &str = "a false `self_match`";
        }

        /// The placeholders in [`Spelling::Flags`].
        pub mod flags {
            $(pub const $name: &str = $flag;)*
            pub const NO_SELF_MATCH: &str = "--no-self-match";
        }
    };
}

option_names! {
    ADD_COLUMNS: "add_columns", "--add-columns";
    AGAINST: "against", "--against";
    AGAINST_TEXT: "against_text", "--against-text";
    APPEND: "append", "--append";
    CHECKPOINT: "checkpoint", "--checkpoint";
    CLUSTER: "cluster", "--cluster";
    COLUMN: "column", "--column";
    // The column that a metric of wording compares. SQL has no option `text`.
    COMPARED: "column", "--text";
    CONFIRM: "confirm", "--confirm";
    DUPLICATES: "duplicates", "--duplicates";
    ENCODING: "encoding", "--encoding";
    ESCAPE_FORMULAS: "escape_formulas", "--escape-formulas";
    FORCE: "force", "--force";
    ID: "id", "--id";
    IMAGE: "image", "--image";
    INPUT_FORMAT: "input_format", "--input-format";
    KEEP_VECTORS: "keep_vectors", "--keep-vectors";
    LOCATE: "locate", "--locate";
    LOSS: "loss", "--loss";
    MARK: "mark", "--mark";
    MEMORY_LIMIT: "memory_limit", "--memory-limit";
    METRIC: "metric", "--metric";
    MODEL: "model", "--model";
    NGRAM: "ngram", "--ngram";
    NPROBE: "nprobe", "--nprobe";
    ORDER_BY: "order_by", "--order-by";
    OUTPUT: "output", "--output";
    REPORT: "report", "--report";
    ROLE: "role", "--role";
    RULE: "rule", "--rule";
    SPLIT: "split", "--split";
    TARGET_ROWS: "target_rows", "--target-rows";
    TAU: "tau", "--tau";
    TEXT: "text", "--text";
    THREADS: "threads", "--threads";
    WINDOW: "window", "--window";
    WITHIN: "within", "--within";
}

/// A text for the user, in both spellings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub keywords: String,
    pub flags: String,
}

/// Makes a [`Message`] as `format!` makes a string, with the placeholders of [`keywords`] in scope.
#[macro_export]
macro_rules! message {
    ($($format:tt)*) => {
        $crate::messages::Message {
            keywords: {
                #[allow(unused_imports)]
                use $crate::messages::keywords::*;
                format!($($format)*)
            },
            flags: {
                #[allow(unused_imports)]
                use $crate::messages::flags::*;
                format!($($format)*)
            },
        }
    };
}

/// Makes a planning error from the arguments of [`message!`](crate::message).
#[macro_export]
macro_rules! option_error {
    ($($format:tt)*) => {
        $crate::message!($($format)*).into_plan_error()
    };
}

impl Message {
    pub fn spelled(&self, spelling: Spelling) -> &str {
        match spelling {
            Spelling::Keywords => &self.keywords,
            Spelling::Flags => &self.flags,
        }
    }

    /// Logs it as a warning.
    pub fn warn(&self) {
        let spelling = WARNING_SPELLING.get().copied().unwrap_or_default();
        log::warn!("{}", self.spelled(spelling));
    }

    /// This message after `text`, which names no option.
    #[must_use]
    pub fn after(&self, text: impl Into<String>) -> Self {
        Self::from(text).followed_by(self)
    }

    /// This message, and then `other`.
    #[must_use]
    pub fn followed_by(mut self, other: &Self) -> Self {
        self.keywords += &other.keywords;
        self.flags += &other.flags;
        self
    }

    /// A planning error that carries both spellings through DataFusion, and shows the keywords by itself.
    pub fn into_plan_error(self) -> DataFusionError {
        self.into_error(DataFusionError::Plan)
    }

    /// Likewise, for a fault that is found while a statement runs.
    pub fn into_execution_error(self) -> DataFusionError {
        self.into_error(DataFusionError::Execution)
    }

    fn into_error(self, kind: fn(String) -> DataFusionError) -> DataFusionError {
        DataFusionError::External(Box::new(OptionError {
            plain: kind(self.keywords.clone()),
            message: self,
        }))
    }

    /// The message that `error` carries, if it or one of its causes was made from one.
    pub fn inside(error: &DataFusionError) -> Option<&Self> {
        let mut causes = std::iter::successors(Some(error as &dyn Error), |&cause| cause.source());
        causes.find_map(|cause| Some(&cause.downcast_ref::<OptionError>()?.message))
    }

    /// What went wrong at the root of `error`, without DataFusion's prefix.
    pub fn of(error: &DataFusionError) -> Self {
        let plain = || Self::from(error.find_root().message().into_owned());
        Self::inside(error).cloned().unwrap_or_else(plain)
    }
}

/// A text that names no option.
impl<T: Into<String>> From<T> for Message {
    fn from(text: T) -> Self {
        let text = text.into();
        Self {
            keywords: text.clone(),
            flags: text,
        }
    }
}

/// `error` as a statement reports it. SQL has only keywords, so the flags are left behind.
pub fn in_sql(error: DataFusionError) -> DataFusionError {
    match Message::inside(&error) {
        Some(message) => DataFusionError::Plan(message.keywords.clone()),
        None => error,
    }
}

#[derive(Debug)]
struct OptionError {
    message: Message,
    /// This is the cause, so that `find_root` sees what kind of error it is.
    plain: DataFusionError,
}

impl fmt::Display for OptionError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message.keywords)
    }
}

impl Error for OptionError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&self.plain)
    }
}
