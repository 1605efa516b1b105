//! The `files_agent` example, as a process that gets killed.

use std::path::Path;
use std::process::Stdio;

use tokio::io::AsyncReadExt;
use tokio::process::Command;

use crate::support::*;

fn files_agent(format: Format, url: &str, folder: &Path) -> Command {
    let mut command = Command::new(example("files_agent"));
    command
        .env_clear()
        .kill_on_drop(true)
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .env("HOME", folder);
    match format {
        Format::OpenAi => {
            command.env("OPENAI_BASE_URL", format!("{url}/v1")).env("OPENAI_API_KEY", KEY)
        }
        Format::Anthropic => command.env("ANTHROPIC_BASE_URL", url).env("ANTHROPIC_API_KEY", KEY),
        Format::Bedrock => command.envs([
            ("AWS_ENDPOINT_URL", url),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ACCESS_KEY_ID", "AKIDTEST"),
            ("AWS_SECRET_ACCESS_KEY", AWS_SECRET),
            ("AWS_SESSION_TOKEN", KEY),
        ]),
    };
    command
        .args(["--provider", &format!("{format:?}").to_lowercase(), "--model", "m", "--log"])
        .arg(folder.join("log"));
    command.args(["What is the password?", "--"]).arg(node());
    command.arg(node_package("@modelcontextprotocol/server-filesystem/dist/index.js")).arg(folder);
    command
}

#[tokio::test]
async fn killed_in_mid_stream_it_finishes_without_repeating_a_finished_model_call() {
    for format in FORMATS {
        let folder = tempfile::tempdir().unwrap();
        let note = folder.path().join("note.txt");
        std::fs::write(&note, "swordfish").unwrap();
        let read = format.stream(
            &[Block::Call("files__fs__read_text_file", &json!({"path": note}).to_string())],
            Stop::Tools,
        );
        let half = format
            .says("It is swordfish.")
            .cut(if format == Format::Anthropic { 4 } else { 2 }, Ending::Hang);
        let server = StandIn::replying([read, half, format.says("It is swordfish.")]).await;

        let mut first =
            files_agent(format, &server.url, folder.path()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut output, mut shown) = (first.stdout.take().unwrap(), Vec::new());
        while !shown.ends_with(b"It is sw") {
            assert_ne!(output.read_buf(&mut shown).await.unwrap(), 0, "{format:?} ended early");
        }
        first.kill().await.unwrap();
        // If the tool ran again, it would fail.
        std::fs::remove_file(&note).unwrap();

        let second = files_agent(format, &server.url, folder.path()).output().await.unwrap();
        assert!(second.status.success(), "{second:?}");
        assert_eq!(
            String::from_utf8(second.stdout).unwrap(),
            "[files.fs.read_text_file]\nIt is sw [cut off]\nIt is swordfish.\n"
        );
        let requests = server.received();
        let has_result = |request: &Received| request.json().to_string().contains("swordfish");
        assert_eq!(requests.iter().map(has_result).collect::<Vec<_>>(), [false, true, true]);
        assert_eq!(requests[1].body, requests[2].body);
        assert!(requests[2].headers.values().any(|value| value.to_str().unwrap().contains(KEY)));
        assert!(!requests[0].json().to_string().contains("write_file"));
    }
}

#[tokio::test]
async fn without_a_key_it_says_which_variable_to_set() {
    let folder = tempfile::tempdir().unwrap();
    for (format, prefix) in [(Format::OpenAi, "OPENAI"), (Format::Anthropic, "ANTHROPIC")] {
        let mut command = files_agent(format, "", folder.path());
        command.env(format!("{prefix}_API_KEY"), " ").env_remove(format!("{prefix}_BASE_URL"));
        let said = String::from_utf8(command.output().await.unwrap().stderr).unwrap();
        assert!(said.contains(&format!("set {prefix}_API_KEY")), "{said}");
    }
}
