#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rqcast::sim::targets::dial(data));
