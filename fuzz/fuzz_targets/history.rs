//! See [`cairnflow_fuzz::history`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    cairnflow_fuzz::history(data);
});
