//! Prints errors, warnings and notes on standard error.

use std::any::Any;
use std::fmt::Display;
use std::io::{IsTerminal, Write};

use sieve_runtime::messages::flags;

use crate::job::{Error, Spelling};

/// Writes a line to standard error. If that is closed there is nobody to tell, so the work goes on,
/// where `eprintln!` would panic.
pub fn print_note(note: impl Display) {
    writeln!(std::io::stderr(), "{note}").ok();
}

pub fn print_error(error: &Error) {
    let error = error.clone().spelled(Spelling::Flags);
    print_note(format_args!("error: {error}"));
}

/// Prints an error of the SQL shell. It names options as SQL does, unless they are the shell's own flags.
pub fn print_shell_error(error: &Error) {
    const OWN_FLAGS: [&str; 3] = [flags::CLUSTER, flags::MEMORY_LIMIT, flags::THREADS];
    let with_flags = error.clone().spelled(Spelling::Flags).to_string();
    if OWN_FLAGS.iter().any(|flag| with_flags.contains(flag)) {
        return print_error(error);
    }
    let error = error.clone().spelled(Spelling::Keywords);
    print_note(format_args!("error: {error}"));
}

/// Prints a panic that nothing has turned into an error.
pub fn print_panic(payload: &(dyn Any + Send)) {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or(payload.downcast_ref::<&str>().copied());
    print_note(format_args!(
        "error: internal error: {}; with SIEVE_LOG=warn, its place in the source is printed too",
        text.unwrap_or("unknown")
    ));
}

/// `SIEVE_LOG` takes the filters of `env_logger`. A server's lines have the time.
pub fn start_logging(is_server: bool) {
    // A filter matches the start of a crate's name.
    let default = if is_server {
        "ballista=warn,datafusion_sieve=info,sieve_=info"
    } else {
        "datafusion_sieve=warn,sieve_=warn"
    };
    let mut logger =
        env_logger::Builder::from_env(env_logger::Env::new().filter_or("SIEVE_LOG", default));
    logger.format_target(false);
    if !is_server && std::env::var_os("SIEVE_LOG").is_none() {
        // Decoders panic on some damaged files. Those panics become errors, and others reach `print_panic`.
        std::panic::set_hook(Box::new(|_| {}));
        // A progress bar may be on the line.
        let erase_line = if std::io::stderr().is_terminal() {
            "\r\x1b[2K"
        } else {
            ""
        };
        logger.format(move |out, record| writeln!(out, "{erase_line}warning: {}", record.args()));
    }
    // A program that calls us may have a logger already.
    logger.try_init().ok();
}
