//! What users of a release may count on.

use cairnflow_corpus::surface;

const BINARY: &str = env!("CARGO_BIN_EXE_registry");

#[test]
fn every_released_flag_is_still_there() {
    surface::check("flags-registry.txt", &surface::flags("registry", BINARY));
}

#[test]
#[ignore = "it is not a check: scripts/record-corpus runs it"]
fn record_a_release() {
    surface::record("flags-registry.txt", &surface::flags("registry", BINARY));
}
