pub use std::fs;
pub use std::path::{Path, PathBuf};
pub use std::process::{Command, Stdio};

pub use cairnflow_engine::{Context, Engine, Failure, Workflows};
pub use cairnflow_replay_tool::{Exit, ReplayTool};
pub use cairnflow_runtime::{Agent, Plan, PlanInput, Runtime, RuntimeBuilder, Tool};
pub use serde_json::{Value, json};
pub use tempfile::TempDir;

pub const NASTY: &str = "evil\u{1b}[2J\u{9b}\u{202e}\nid";

pub async fn order(ctx: Context, item: String) -> Result<String, Failure> {
    ctx.activity("pack", &item).await
}

pub async fn reordered(ctx: Context, item: String) -> Result<String, Failure> {
    ctx.activity("ship", &item).await
}

pub fn builder() -> RuntimeBuilder {
    let planner = |_, input: PlanInput| async move {
        Ok(match (input.turn(), &*input.run().run_id) {
            (1, _) => Plan::call("shop.tools.look", ()),
            (_, "waiting") => Plan::clarify(NASTY),
            _ => Plan::answer(NASTY),
        })
    };
    let agent = Agent::new("shop.chat", planner)
        .tool(Tool::new("shop.tools.look", async |_, (): ()| Ok(1)));
    let engine = Engine::builder()
        .workflow("order", order)
        .activity("pack", async |_, item: String| Ok(item))
        .segment_bytes(4096);
    Runtime::builder().agent(agent).engine(engine)
}

/// A worker that has a finished agent run, `done`, and a waiting one, `waiting`.
pub async fn worker() -> (TempDir, Runtime) {
    let folder = tempfile::tempdir().unwrap();
    let runtime = builder().open(&folder).await.unwrap();
    runtime.create_session("s").await.unwrap();
    for id in ["done", "waiting"] {
        runtime
            .agent("shop.chat")
            .start("s", "Hi.")
            .id(id)
            .await
            .unwrap()
            .next_stop()
            .await
            .unwrap();
    }
    (folder, runtime)
}

pub async fn place_order(runtime: &Runtime, id: &str) {
    runtime
        .engine()
        .start::<_, String>("order", &NASTY)
        .id(id)
        .label(NASTY, NASTY)
        .await
        .unwrap()
        .result()
        .await
        .unwrap();
}

pub fn command(name: &str, log: &Path, rest: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_replay-tool"));
    command.arg(name).arg(log).args(rest);
    command
}

/// The exit code, and all that was printed.
pub fn tool(name: &str, log: impl AsRef<Path>, rest: &[&str]) -> (i32, String) {
    let output = command(name, log.as_ref(), rest).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

pub fn as_json(name: &str, log: impl AsRef<Path>, rest: &[&str]) -> (i32, Value) {
    let output = command(name, log.as_ref(), rest).arg("--json").output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

pub fn segments(log: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(log.as_ref().join("segments"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    paths
}

pub fn counts(report: &Value) -> [&Value; 3] {
    ["matched", "mismatched", "not_checked"].map(|count| &report[count])
}
