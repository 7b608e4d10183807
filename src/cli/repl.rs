//! The interactive prompt.

use std::io::{IsTerminal, Write};
use std::path::Path;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::functions::Function;
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use super::editor::PromptHelper;
use super::function_help;
use super::messages::{print_note, print_shell_error};
use super::statements::StatementRunner;

pub async fn run(mut runner: StatementRunner<'_>) -> Result<()> {
    let external = |error: ReadlineError| DataFusionError::External(error.into());
    let mut editor: Editor<PromptHelper, _> = Editor::new().map_err(external)?;
    let history = dirs::home_dir().unwrap_or_default().join(".sieve_history");
    // There is none on the first run.
    editor.load_history(&history).ok();
    if !runner.options.quiet {
        print_note(format_args!(
            "sieve {}. End a statement with ; and type \\? for help.",
            env!("CARGO_PKG_VERSION")
        ));
    }
    loop {
        let dialect = runner.dialect();
        editor.set_helper(Some(PromptHelper(CliHelper::new(
            &dialect,
            runner.options.color,
        ))));
        let line = match editor.readline("sieve> ") {
            Ok(line) if line.trim() == "\\q" => break,
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(external(error)),
        };
        if !may_hold_a_secret(&line) {
            editor
                .add_history_entry(line.trim_end())
                .map_err(external)?;
        }
        tokio::select! {
            outcome = run_line(&mut runner, line.trim()) => outcome.unwrap_or_else(|error| print_shell_error(&error.into())),
            _ = tokio::signal::ctrl_c() => print_note("cancelled"),
        }
    }
    // A read-only home folder is no reason to fail.
    editor.save_history(&history).ok();
    Ok(())
}

fn may_hold_a_secret(line: &str) -> bool {
    ["aws.", "gcp.", "azure."]
        .iter()
        .any(|prefix| line.to_lowercase().contains(prefix))
}

async fn run_line(runner: &mut StatementRunner<'_>, line: &str) -> Result<()> {
    let Some(command) = line.strip_prefix('\\') else {
        return runner.run_sql(line).await;
    };
    // datafusion-cli's commands panic if standard output is closed, so a blank line tries it first.
    if !std::io::stdout().is_terminal() {
        writeln!(std::io::stdout())?;
    }
    let unknown = |()| plan_datafusion_err!("unknown command {line}; type \\? for the list");
    match command
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .parse()
        .map_err(unknown)?
    {
        Command::Include(Some(path)) => runner.run_file(Path::new(&path)).await,
        Command::OutputFormat(setting) => {
            let setting: OutputFormat = setting.unwrap_or_default().parse().map_err(unknown)?;
            setting.execute(&mut runner.options).await
        }
        Command::ListFunctions => {
            let text = function_help::list(&runner.session.ctx.state());
            Ok(writeln!(std::io::stdout(), "{text}")?)
        }
        // datafusion-cli knows only a few statements, such as SELECT and EXPLAIN, which it calls functions.
        Command::SearchFunctions(name) if name.parse::<Function>().is_err() => {
            let text = function_help::describe(&runner.session.ctx.state(), &name)?;
            Ok(writeln!(std::io::stdout(), "{text}")?)
        }
        other => {
            other
                .execute(&runner.session.ctx, &mut runner.options)
                .await
        }
    }
}
