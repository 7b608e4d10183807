//! Whether a failed job is worth running again, and why it failed.

use datafusion::common::DataFusionError;

use crate::cluster::environment::EXECUTOR_LOST;

pub(super) enum Failure {
    /// An executor has gone, so another attempt may succeed.
    Lost(String),
    Final(DataFusionError),
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self::Final(error)
    }
}

pub(super) fn failure_of(message: &str) -> Failure {
    let reason = innermost(message);
    // The word counts only at the end of the message, since a task's error may quote a value.
    let is_cancelled = message.trim_end().ends_with("Cancelled");
    if is_cancelled || message.contains(EXECUTOR_LOST) {
        Failure::Lost(reason)
    } else {
        Failure::Final(DataFusionError::Execution(reason))
    }
}

/// Recovers the text of an error that Ballista has wrapped, perhaps several times, in its debug form.
fn innermost(message: &str) -> String {
    let quoted = || {
        let start = message.find("Execution(\"")? + "Execution(".len();
        let end = message.rfind('"')?;
        serde_json::from_str::<String>(message.get(start..=end)?).ok()
    };
    quoted().map_or_else(|| message.trim().to_owned(), |inner| innermost(&inner))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tasks_error_is_unwrapped() {
        let text = "'a \"b\".csv', line 2:\nbad (really)";
        let once = format!("{:?}", DataFusionError::Execution(text.to_owned()));
        let twice = format!(
            "Task failed: DataFusionError({:?})\n",
            DataFusionError::Execution(once)
        );
        assert_eq!(innermost(&twice), text);
    }

    #[test]
    fn a_value_in_an_error_is_no_sign_of_loss() {
        let bad_cast = r#"DataFusionError(Execution("Cannot cast string 'Cancelled' to Int32"))"#;
        assert!(matches!(failure_of(bad_cast), Failure::Final(_)));
        for lost in ["Cancelled", "runtime execution error: Cancelled\n"] {
            assert!(matches!(failure_of(lost), Failure::Lost(_)));
        }
    }
}
