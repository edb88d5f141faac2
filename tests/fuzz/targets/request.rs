#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tenantry::fuzz::request(input));
