//! Whether a failed job is worth running again, and why it failed.

use datafusion::common::DataFusionError;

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
    const SIGNS_OF_LOSS: [&str; 4] = [
        "FetchFailed",
        "Shuffle fetch partition error",
        "Error connecting to Ballista",
        "Cancelled",
    ];
    let reason = innermost(message);
    match SIGNS_OF_LOSS.iter().any(|sign| message.contains(sign)) {
        true => Failure::Lost(reason),
        false => Failure::Final(DataFusionError::Execution(reason)),
    }
}

/// The text of an error that Ballista has wrapped, perhaps several times, in its debug form.
fn innermost(message: &str) -> String {
    let quoted = || {
        let (start, end) = (
            message.find("Execution(\"")? + "Execution(".len(),
            message.rfind('"')?,
        );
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
}
