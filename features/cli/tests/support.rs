pub use std::fs;
pub use std::path::PathBuf;
use std::process::Stdio;

pub use cairnflow_testbed::{Ending, Reply, Server, StandIn};
use cairnflow_testbed::{node, node_package};
pub use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

pub const KEY: &str = "sk-test-s3cret";

/// A stream of OpenAI's chat completions with these deltas.
fn streamed(deltas: &[Value], reason: &str) -> Reply {
    let choices = deltas
        .iter()
        .map(|delta| json!({"index": 0, "delta": delta}))
        .chain([json!({"index": 0, "delta": {}, "finish_reason": reason})]);
    let events =
        choices.map(|choice| json!({"choices": [choice]}).to_string()).chain(["[DONE]".to_owned()]);
    Reply::pieces(
        "text/event-stream",
        events.map(|data| format!("data: {data}\n\n").into_bytes()).collect(),
    )
}

pub fn says(text: &str) -> Reply {
    streamed(
        &Vec::from_iter(text.split_inclusive(' ').map(|word| json!({"content": word}))),
        "stop",
    )
}

pub fn calls(tool: &str, arguments: Value) -> Reply {
    let call = json!({"index": 0, "id": "call_1", "type": "function", "function": {"name": tool, "arguments": arguments.to_string()}});
    streamed(&[json!({"tool_calls": [call]})], "tool_calls")
}

pub fn refuses(status: u16, message: &str) -> Reply {
    Reply::json(status, &json!({"error": {"message": message}}))
}

/// A folder with an `agents.toml`.
pub struct Project {
    pub folder: tempfile::TempDir,
    pub model: StandIn,
}

impl Project {
    /// Its model writes a note, and then says so.
    pub async fn writing() -> Self {
        Self::new([
            calls("mcp__files__write_file", json!({"path": "note.txt", "content": "milk"})),
            says("I wrote it down."),
        ])
        .await
    }

    pub async fn new(replies: impl IntoIterator<Item = Reply>) -> Self {
        let project =
            Self { folder: tempfile::tempdir().unwrap(), model: StandIn::replying(replies).await };
        fs::create_dir(project.path("notes")).unwrap();
        fs::write(project.path("prompt.md"), "You keep {{ owner }}'s notes.").unwrap();
        fs::write(project.path("agents.toml"), project.settings()).unwrap();
        project
    }

    pub fn settings(&self) -> String {
        let (node, files) =
            (node(), node_package("@modelcontextprotocol/server-filesystem/dist/index.js"));
        format!(
            r#"[models.default]
provider = "openai"
model = "small"
base_url = "{}/v1"
api_key = "${{MODEL_KEY}}"

[prompts.keeper]
file = "prompt.md"

[mcp.files]
command = {node:?}
args = [{files:?}, "notes"]

[agents.keeper]
model = "default"
prompt = "keeper"
variables = {{ owner = "Zoë" }}
tools = ["files.*_file", "!files.move_file", "agents.poet"]
confirm = ["files", "!tag:read_only"]

[agents.keeper.policy]
time_budget = "5m"

[agents.poet]
model = "default"
description = "Writes verse."
system = "Rhyme."
"#,
            self.model.url
        )
    }

    /// Adds to the end of the settings, where the table of the agent `poet` is open.
    pub fn add_settings(&self, more: &str) {
        fs::write(self.path("agents.toml"), self.settings() + more).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn note(&self) -> Option<String> {
        fs::read_to_string(self.path("notes/note.txt")).ok()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cairnflow"));
        command
            .env_clear()
            .env("MODEL_KEY", KEY)
            .current_dir(&self.folder)
            .args(arguments)
            .kill_on_drop(true);
        command
    }

    /// The exit code, standard output and standard error.
    pub async fn run(&self, arguments: &[&str], input: &str) -> (i32, String, String) {
        let mut child = self
            .command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let output = child.wait_with_output().await.unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }
}
