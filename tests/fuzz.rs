//! The libFuzzer target that `scripts/fuzz` builds.
#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| vate::fuzz::feed(input));

#[cfg(not(fuzzing))]
fn main() {
    eprintln!("build this with scripts/fuzz");
}
