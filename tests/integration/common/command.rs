//! Runs the binary.

use std::process::Command;

use super::{Folder, assert_contains};

impl Folder {
    /// `sieve`, in this folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sieve"));
        command.args(arguments).current_dir(self.0.path());
        command
    }

    /// Its standard output.
    #[track_caller]
    pub fn sieve(&self, arguments: &[&str]) -> String {
        succeed(&mut self.command(arguments))
    }

    /// The rows of `sql` as CSV, without the header.
    #[track_caller]
    pub fn select(&self, sql: &str) -> String {
        let output = self.sieve(&["--format", "csv", "-c", sql]);
        output.lines().skip(1).collect::<Vec<_>>().join("\n")
    }

    #[track_caller]
    pub fn sieve_fails(&self, arguments: &[&str], reason: &str) {
        assert_contains(&fail(&mut self.command(arguments)), reason);
    }
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Its standard error.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && !message.contains("panicked"),
        "{command:?}: {message}"
    );
    message
}
