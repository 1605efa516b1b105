//! See [`cairnflow_fuzz::segment`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    cairnflow_fuzz::segment(data);
});
