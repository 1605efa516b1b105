//! The stock `replay-tool`, which can replay agent runs.

fn main() -> std::process::ExitCode {
    cairnflow_runtime::open_files::raise_limit();
    cairnflow_replay_tool::ReplayTool::new().main()
}
