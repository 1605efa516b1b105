//! What a user can read of a finished run, and whether two such readings agree.

use cairnflow_engine::{Cursor, Error, Failure, Timestamp};
use cairnflow_runtime::RuntimeClient;
use cairnflow_runtime::host::AGENT_WORKFLOW;
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use crate::player::published;

/// The hexadecimal digits of the random tag in the ids of an agent run's calls and awaits.
const TAG_DIGITS: usize = 12;
/// What an event has from the clock, from timing, or from the engine's wording of a failure.
const UNSTEADY: [&str; 5] =
    ["/id", "/timestamp", "/attempt/number", "/payload/duration", "/payload/debug_error"];

/// Reads a run once it has finished. On Temporal, reading its events replays its history.
pub(crate) async fn observe(
    client: &RuntimeClient,
    id: &str,
    cut: Timestamp,
) -> Result<Value, Failure> {
    let run = client.engine().attach(id);
    let outcome = match run.result().await {
        Ok(output) => json!({"output": output}),
        Err(Error::Failed(failure)) => {
            let mut details = json!(failure.details::<Value>());
            remove(&mut details, "/debug_error");
            json!({"kind": failure.kind(), "code": failure.code(), "details": details})
        }
        Err(error) => return Err(error.into()),
    };
    let info = run.describe().await?.info;
    let mut seen = json!({"status": info.status, "outcome": outcome});
    if info.workflow != AGENT_WORKFLOW {
        seen["labels"] = json!(info.labels);
        seen["events"] = steady(published(&run).await?, cut);
        seen["query"] = run.query("script", &()).await?;
        return Ok(seen);
    }
    if info.started_at > cut && info.parent_run_id.is_none() {
        // A client began it after the cut, so it runs the newest version of the loop.
        return Ok(seen);
    }
    let run = client.attach(id);
    let hooks: Vec<_> = run.hooks(Cursor::START).await?.try_collect().await?;
    seen["labels"] = json!(info.labels);
    seen["events"] = steady(hooks.iter().map(|hook| json!(hook)).collect(), cut);
    seen["transcript"] = json!(run.transcript().await?);
    if info.started_at > cut {
        mask_tags(&mut seen);
    }
    Ok(seen)
}

/// Keeps the events from before the cut whole, and of later ones what is the same every time.
fn steady(events: Vec<Value>, cut: Timestamp) -> Value {
    let mut kept = Vec::new();
    for mut event in events {
        if event["timestamp"].as_u64().unwrap() > cut.as_millis() {
            // How many attempts are lost around a restart depends on timing.
            let is_repeat = event["type"] == "attempt_reset" || event["type"] == "token";
            if is_repeat && event.get("attempt").is_some() {
                continue;
            }
            for pointer in UNSTEADY {
                remove(&mut event, pointer);
            }
        }
        kept.push(event);
    }
    kept.into()
}

fn remove(value: &mut Value, pointer: &str) {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    if let Some(Value::Object(fields)) = value.pointer_mut(parent) {
        fields.remove(name);
    }
}

/// A child that begins after the cut draws another tag each time.
fn mask_tags(value: &mut Value) {
    match value {
        Value::String(text) => {
            let is_tag = |part: &str| {
                part.len() == TAG_DIGITS && part.bytes().all(|byte| byte.is_ascii_hexdigit())
            };
            let parts: Vec<_> =
                text.split('_').map(|part| if is_tag(part) { "TAG" } else { part }).collect();
            *text = parts.join("_");
        }
        Value::Array(items) => items.iter_mut().for_each(mask_tags),
        Value::Object(fields) => fields.values_mut().for_each(mask_tags),
        _ => {}
    }
}

/// Where `given` first differs from what the release gave.
///
/// A later release may give more fields, except inside what users and models wrote or read.
pub(crate) fn difference(path: &str, released: &Value, given: &Value) -> Option<String> {
    let is_opaque =
        ["content", "input", "result"].iter().any(|name| path.ends_with(&format!(".{name}")));
    match (released, given) {
        _ if released == given => None,
        (Value::Object(fields), Value::Object(_)) if !is_opaque => fields
            .iter()
            .find_map(|(name, field)| difference(&format!("{path}.{name}"), field, &given[name])),
        (Value::Array(items), Value::Array(others)) if !is_opaque => (0..items
            .len()
            .max(others.len()))
            .find_map(|index| match (items.get(index), others.get(index)) {
                (Some(item), Some(other)) => difference(&format!("{path}[{index}]"), item, other),
                (Some(item), None) => Some(format!("{path}[{index}] is gone: {item}")),
                (None, _) => Some(format!("{path}[{index}] is new: {}", given[index])),
            }),
        _ => Some(format!("{path} was {released}, and is {given}")),
    }
}
