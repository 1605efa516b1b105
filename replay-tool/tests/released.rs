//! What users of a release may count on.

use cairnflow_corpus::surface;

const BINARY: &str = env!("CARGO_BIN_EXE_replay-tool");

#[test]
fn every_released_flag_is_still_there() {
    surface::check("flags-replay-tool.txt", &surface::flags("replay-tool", BINARY));
}

#[test]
#[ignore = "it is not a check: scripts/record-corpus runs it"]
fn record_a_release() {
    surface::record("flags-replay-tool.txt", &surface::flags("replay-tool", BINARY));
}
