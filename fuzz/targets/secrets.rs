#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    invariants::basic(bytes);
    invariants::key_hash(bytes);
});
