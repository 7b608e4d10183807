#![allow(dead_code, unused_imports)]

#[path = "../../src/kernel/mod.rs"]
mod kernel;

#[test]
fn the_neon_kernel_is_among_those_tested() {
    assert_eq!(kernel::Kernel::fastest().name(), "neon");
}
