//! The agent: a planner and three tools. Nothing here deals with crashes.

use std::io::Write as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cairnflow_runtime::engine::time::hours;
use cairnflow_runtime::model::Message;
use cairnflow_runtime::{
    Agent, AgentRef, Failure, Plan, PlanInput, PlannerContext, Tool, ToolCall, ToolCallMeta,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::files::{self, Job, RawPath};

pub const MANIFEST: AgentRef = AgentRef::new("files.manifest");
const LIST: &str = "files.local.list";
const HASH: &str = "files.local.hash";
const WRITE: &str = "files.local.write";
const AT_A_TIME: usize = 8;

#[derive(Serialize, Deserialize, JsonSchema)]
struct Hash {
    folder: RawPath,
    file: RawPath,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Write {
    out: RawPath,
    hashes: Vec<(RawPath, String)>,
    left_out: usize,
}

pub fn manifest(crash_after: Option<u64>) -> Agent {
    let hashed = Arc::new(AtomicU64::new(0));
    let hash = Tool::new(HASH, move |_, input| hash(input, hashed.clone(), crash_after));
    let write = Tool::new(WRITE, write).confirm(
        "Write {{ out | json }} ({{ hashes | length }} hashed, {{ left_out }} unreadable)?",
    );
    Agent::new(MANIFEST, plan)
        .tool(Tool::new(LIST, list).timeout(hours(1)))
        .tool(hash.timeout(hours(24)))
        .tool(write)
}

/// Called once a turn with all that has happened so far, also after a restart.
async fn plan(_: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    let request = input.transcript().iter().next().map(Message::text).unwrap_or_default();
    let job: Job = serde_json::from_str(&request)?;
    let Some((listed, later)) = input.all_results().split_first() else {
        return Ok(Plan::call(LIST, job));
    };

    let files = listed.outcome.as_ref().map_err(|error| Failure::permanent(&error.message))?;
    let unhashed = files.as_array().and_then(|files| files.get(later.len()..)).unwrap_or_default();
    if !unhashed.is_empty() {
        let call = |file| ToolCall::new(HASH, json!({"folder": job.folder, "file": file}));
        return Ok(Plan::calls(unhashed.iter().take(AT_A_TIME).map(call)));
    }

    let (mut hashes, mut report) = (Vec::new(), String::new());
    for (file, result) in listed.decode::<Vec<RawPath>>()?.into_iter().zip(later) {
        match &result.outcome {
            Ok(_) => hashes.push((file, result.decode()?)),
            Err(error) => report += &format!("Left out {file}: {}\n", error.message),
        }
    }
    let (left_out, out) = (report.lines().count(), job.out.to_string());
    let ending = match later.last().filter(|last| last.tool_name == WRITE) {
        None if hashes.is_empty() => format!("No file was hashed, so {out} is left as it is."),
        None => return Ok(Plan::call(WRITE, Write { out: job.out, hashes, left_out })),
        Some(write) if write.denied => return Ok(Plan::answer("Nothing was written.")),
        Some(write) => write.decode::<()>().map(|()| format!("Wrote {out}."))?,
    };
    if left_out == 0 {
        Ok(Plan::answer(ending))
    } else {
        Err(Failure::permanent(format_args!("{ending}\n{}", report.trim_end())))
    }
}

async fn list(_: ToolCallMeta, job: Job) -> Result<Vec<RawPath>, Failure> {
    Ok(tokio::task::spawn_blocking(move || job.list()).await?)
}

async fn hash(
    input: Hash,
    hashed: Arc<AtomicU64>,
    crash_after: Option<u64>,
) -> Result<String, Failure> {
    let path = input.folder.to_path().join(input.file.to_path());
    let digest = tokio::task::spawn_blocking(move || files::sha256(&path)).await??;

    // Holding the lock keeps other calls from printing between the last line and the crash. A
    // closed pipe is no reason to fail the hash.
    let mut stdout = std::io::stdout().lock();
    _ = writeln!(stdout, "hashed {}", input.file);
    if Some(hashed.fetch_add(1, Ordering::Relaxed) + 1) == crash_after {
        std::process::abort();
    }
    Ok(digest)
}

async fn write(_: ToolCallMeta, Write { out, hashes, .. }: Write) -> Result<(), Failure> {
    Ok(tokio::task::spawn_blocking(move || files::write_manifest(&out.to_path(), &hashes))
        .await??)
}
