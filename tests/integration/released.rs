//! Released Rust programs still work. `tests/tools/test_released.py` checks released tables and commands.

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
