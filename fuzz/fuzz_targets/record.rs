//! See [`cairnflow_fuzz::record`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    cairnflow_fuzz::record(data);
});
