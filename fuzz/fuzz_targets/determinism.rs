//! See [`cairnflow_fuzz::determinism`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    cairnflow_fuzz::determinism(data);
});
