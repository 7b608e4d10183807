//! `sieve`: a SQL shell with the extension loaded, and deduplication as one command.

#![forbid(unsafe_code)]

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    datafusion_sieve::cli::main(std::env::args_os()).into()
}
