#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| tenantry::fuzz::template(input));
