//! The stock `replay-tool`, which can replay agent runs.

fn main() -> std::process::ExitCode {
    cairnflow_replay_tool::ReplayTool::new().main()
}
