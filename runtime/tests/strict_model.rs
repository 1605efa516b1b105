//! A model that refuses what providers refuse: a request that is too long, a result without its
//! call, and reasoning that is not bound to all before it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};

use crate::support::*;

/// Returns so many bytes.
pub const FETCH: &str = "test.tools.fetch";
const BYTES_PER_TOKEN: usize = 4;

#[derive(Deserialize, JsonSchema)]
struct Fetch {
    bytes: usize,
}

pub fn fetch_tool() -> Tool {
    Tool::new(FETCH, async |meta: ToolCallMeta, fetch: Fetch| {
        note("fetch");
        let id = meta.tool_call_id();
        Ok(format!("{id}{}", "x".repeat(fetch.bytes.saturating_sub(id.len()))))
    })
}

#[derive(Clone)]
pub struct Strict {
    window_bytes: usize,
    names_numbers: bool,
    declares_window: bool,
    thinks: bool,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
pub struct Seen {
    /// Without those for summaries.
    pub answered: Vec<Request>,
    pub summaries: Vec<Request>,
    pub overflows: usize,
    pub refused_thinking: usize,
    /// Calls that are still to be made for the current prompt.
    calls_left: Option<(String, usize)>,
    pub summary_error: Option<ModelError>,
    pub summary_seconds: u64,
    /// It reasons for longer than any limit on a summary allows.
    pub reasons_at_length: bool,
}

pub fn size_of(request: &Request) -> usize {
    json!([json!(request.messages), json!(request.tools)]).to_string().len()
}

pub fn text_of(request: &Request) -> String {
    json!(request.messages).to_string()
}

pub fn extends(earlier: &Request, later: &Request) -> bool {
    earlier.tools == later.tools && later.messages.starts_with(&earlier.messages)
}

/// All that a block is bound to. Earlier reasoning may be gone from the start, so it is no part of that.
fn signature(tools: &[ToolDefinition], before: &[Message]) -> String {
    let mut hasher = DefaultHasher::new();
    json!(tools).to_string().hash(&mut hasher);
    for part in before.iter().flat_map(|message| &message.parts) {
        if !matches!(part, Part::Thinking(_)) {
            json!(part).to_string().hash(&mut hasher);
        }
    }
    hasher.finish().to_string()
}

impl Strict {
    /// A prompt such as `fetch 3 2000` gets three calls of [`FETCH`] for 2,000 bytes each, one after
    /// the other, and `gated` gets one of [`GATED`]. A summary lists the words that begin with `#`.
    pub fn new(window_bytes: usize) -> Self {
        let seen = Arc::default();
        Self { window_bytes, names_numbers: false, declares_window: false, thinks: false, seen }
    }

    pub fn naming_numbers(self) -> Self {
        Self { names_numbers: true, ..self }
    }

    pub fn declaring_window(self) -> Self {
        Self { declares_window: true, ..self }
    }

    pub fn thinking(self) -> Self {
        Self { thinks: true, ..self }
    }

    pub fn seen(&self) -> std::sync::MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }

    pub fn last(&self) -> Request {
        self.seen().answered.last().unwrap().clone()
    }

    /// How many answered requests did not extend the one before.
    pub fn breaks(&self) -> usize {
        self.seen().answered.windows(2).filter(|pair| !extends(&pair[0], &pair[1])).count()
    }

    pub fn agent(&self, system: &str) -> Agent {
        let planner = ModelPlanner::new(self.clone()).system(system);
        with_tools(Agent::new(MAIN, planner)).tool(fetch_tool())
    }

    /// An agent without tools, so that nearly all of the window is for messages.
    pub fn talker(&self) -> Agent {
        Agent::new(MAIN, ModelPlanner::new(self.clone()).system("Be brief."))
    }

    fn refusal(&self, request: &Request) -> Option<ModelError> {
        check_order(&request.messages).unwrap();
        if text_of(request).contains("poison") {
            return Some(ModelError::http(400, "the image cannot be read"));
        }
        let size = size_of(request);
        if size > self.window_bytes {
            self.seen().overflows += 1;
            let (tokens, window) = (size / BYTES_PER_TOKEN, self.window_bytes / BYTES_PER_TOKEN);
            let mut words = "prompt is too long".to_owned();
            if self.names_numbers {
                words += &format!(": {tokens} tokens > {window} maximum");
            }
            return Some(ModelError::http(400, words));
        }
        for (index, message) in request.messages.iter().enumerate() {
            let is_unbound = |part: &Part| {
                matches!(part, Part::Thinking(block)
                    if block.signature != Some(signature(&request.tools, &request.messages[..index])))
            };
            if message.parts.iter().any(is_unbound) {
                self.seen().refused_thinking += 1;
                return Some(ModelError::http(400, "Invalid `signature` in `thinking` block"));
            }
        }
        None
    }

    fn summarize(&self, request: Request) -> Result<Response, ModelError> {
        let text = request.messages.last().unwrap().text();
        let facts: Vec<_> = text.split_whitespace().filter(|word| word.starts_with('#')).collect();
        let mut response = Response::text(format!("summary-of {}", facts.join(" ")));
        let mut seen = self.seen();
        if seen.reasons_at_length && request.max_tokens.is_some() {
            response.text.clear();
            response.stop_reason = StopReason::MaxTokens;
        }
        seen.summaries.push(request);
        seen.summary_error.clone().map_or(Ok(response), Err)
    }

    fn respond(&self, request: &Request) -> Response {
        let is_prompt = |text: &String| !text.is_empty() && !text.starts_with('<');
        let of_user = request.messages.iter().rev().filter(|it| it.role == Role::User);
        let prompt = of_user.map(Message::text).find(is_prompt).unwrap();
        let (count, call) = match prompt.split(' ').collect::<Vec<_>>()[..] {
            ["fetch", count, bytes, ..] => {
                let payload = json!({"bytes": bytes.parse::<usize>().unwrap()});
                (count.parse().unwrap(), ToolCall::new(FETCH, payload))
            }
            ["gated", ..] => (1, gated("write")),
            _ => return Response::text("OK."),
        };
        let mut seen = self.seen();
        let left = seen.calls_left.take().filter(|(known, _)| *known == prompt);
        let left = left.map_or(count, |(_, left)| left);
        if left == 0 || request.tool_choice == ToolChoice::None {
            return Response::text("Done.");
        }
        seen.calls_left = Some((prompt, left - 1));
        Response::calls([call])
    }
}

#[async_trait]
impl ModelClient for Strict {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        if let Some(refusal) = self.refusal(&request) {
            return Err(refusal);
        }
        if request.messages.last().unwrap().text().contains("<messages>") {
            let takes = seconds(self.seen().summary_seconds);
            tokio::time::sleep(takes).await;
            return self.summarize(request);
        }
        let mut response = self.respond(&request);
        if self.thinks {
            let signature = signature(&request.tools, &request.messages);
            response.thinking.push(Thinking::signed("Hm.", signature));
        }
        response.usage = Usage::new((size_of(&request) / BYTES_PER_TOKEN) as u64, 5);
        self.seen().answered.push(request);
        Ok(response)
    }

    fn target(&self, _: &Request) -> Target {
        let target = Target::new("test", "strict");
        if !self.declares_window {
            return target;
        }
        target.with_context_window((self.window_bytes / BYTES_PER_TOKEN) as u64)
    }
}

/// A prompt of so many bytes that states the fact `#number`.
pub fn prompt(number: usize, bytes: usize) -> String {
    format!("#{number} {}", "la ".repeat(bytes / 3))
}

impl World {
    /// Takes one turn of the session `s`, in a run with this id.
    pub async fn turn(&self, id: &str, prompt: &str) -> Result<RunOutcome> {
        self.agent(MAIN).start("s", prompt).id(id).continue_session().await?.result().await
    }

    /// Takes the turns `tN`, each with a prompt of so many bytes.
    pub async fn chat(&self, numbers: std::ops::Range<usize>, bytes: usize) {
        for number in numbers {
            let outcome = self.turn(&format!("t{number}"), &prompt(number, bytes)).await;
            assert_eq!(outcome.unwrap().text(), Some("OK."), "turn {number}");
        }
    }

    /// The payloads of one type of hook event, of all runs.
    pub async fn all_payloads(&self, kind: &str) -> Vec<Value> {
        let mut payloads = Vec::new();
        for run in self.list_runs(&RunFilter::new(), None, 10_000).await.unwrap().items.iter().rev()
        {
            let events = self.hooks_of(&run.run_id).await.into_iter().map(|event| json!(event));
            payloads.extend(events.filter(|it| it["type"] == kind).map(|it| it["payload"].clone()));
        }
        payloads
    }
}

pub fn failure_of(outcome: Result<RunOutcome>) -> RunError {
    match outcome {
        Err(Error::Failed(error)) => *error,
        other => panic!("{other:?}"),
    }
}
