//! What a release promised still holds: its tables open, and its commands and programs work.
//!
//! Each folder of `tests/released` has the tables that a release wrote, and what it printed for `commands.sh`.

use std::path::Path;
use std::process::Command;

use crate::common::*;

#[test]
fn each_releases_commands_print_what_they_did_on_the_tables_that_it_wrote() {
    let script = Path::new("tests/released/commands.sh");
    let releases = glob::glob("tests/released/*/expected.txt").unwrap();
    let releases: Vec<_> = releases.map(Result::unwrap).collect();
    assert!(!releases.is_empty());
    for expected in releases {
        let (copy, release) = (Folder::new(), expected.with_file_name("."));
        succeed(Command::new("cp").arg("-R").arg(release).arg(copy.0.path()));
        let mut commands = Command::new("bash");
        commands.arg(script.canonicalize().unwrap());
        commands.env("SIEVE", env!("CARGO_BIN_EXE_sieve"));
        let printed = succeed(commands.current_dir(copy.0.path()));
        assert_eq!(printed, std::fs::read_to_string(expected).unwrap());
    }
}

/// `make test` compiles and runs every example. These were released, so they stand for users' programs. Before
/// changing one, keep its released text as another example, and name that here.
#[test]
fn the_released_examples_are_unchanged() {
    let released = [
        ("cluster", 0x87e93a83e4321160),
        ("embed", 0x6514d7968ec58635),
        ("own_planner", 0x698a2868f7ffb8f5),
        ("prepared", 0x55336062d62eeb59),
        ("stream", 0x9588a44fcbcbb270),
    ];
    for (name, hash) in released {
        let text = std::fs::read(format!("examples/{name}.rs")).unwrap();
        assert_eq!(xxhash_rust::xxh3::xxh3_64(&text), hash, "{name}");
    }
}
