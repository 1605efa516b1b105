//! All that a model can make large has a bound.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::*;

/// Streams without end, and counts its requests and pieces.
#[derive(Clone)]
struct Endless {
    piece: fn(usize) -> Chunk,
    requests: Arc<AtomicUsize>,
    pieces: Arc<AtomicUsize>,
}

impl Endless {
    fn of(piece: fn(usize) -> Chunk) -> Self {
        Self { piece, requests: Arc::default(), pieces: Arc::default() }
    }
}

#[async_trait]
impl ModelClient for Endless {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, _: Request) -> Result<ChunkStream, ModelError> {
        self.requests.fetch_add(1, Ordering::SeqCst);
        let model = self.clone();
        let next = move || Ok((model.piece)(model.pieces.fetch_add(1, Ordering::SeqCst)));
        Ok(Box::pin(futures_util::stream::repeat_with(next)))
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_without_end_is_stopped_at_the_payload_limit_and_not_retried() {
    const LIMIT: u64 = 1 << 20;
    let pieces: [fn(usize) -> Chunk; 5] = [
        |_| Chunk::Text("word, ".to_owned()),
        |_| Chunk::ThinkingDelta("hm, hm, ".to_owned()),
        |_| Chunk::tool_call_delta("one", WORK, "1,2,3,4,"),
        |_| Chunk::Usage(Usage::new(0, 1)),
        |number| {
            if number % 2 == 0 { Chunk::Text("a".into()) } else { Chunk::ThinkingDelta("b".into()) }
        },
    ];
    for piece in pieces {
        let model = Endless::of(piece);
        let limits = engine::Limits::new().payload_bytes(LIMIT);
        let builder = app(Agent::new(MAIN, ModelPlanner::new(model.clone())));
        let runtime =
            builder.engine(engine::Engine::builder().limits(limits)).in_memory().await.unwrap();
        runtime.create_session("s").await.unwrap();
        let error = runtime.agent(MAIN).run("s", "Go.").await.unwrap_err().to_string();
        assert!(error.contains("response was stopped"), "{error}");
        assert_eq!(model.requests.load(Ordering::SeqCst), 1);
        let log_bytes = runtime.stats().await.unwrap().log_bytes;
        assert!(log_bytes < 5 * LIMIT, "{log_bytes}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_answer_is_gathered_into_fewer_events_and_loses_nothing() {
    let answer = "ab ".repeat(20_000);
    let world = World::launch(app(Agent::new(
        MAIN,
        ModelPlanner::new(ScriptedModel::new().answer(&answer)),
    )))
    .await;
    assert_eq!(world.text().await, answer);
    let events = world.payloads("assistant_message").await;
    assert!(events.len() < 8000, "{}", events.len());
    assert_eq!(events.iter().map(|it| it["text"].as_str().unwrap()).collect::<String>(), answer);
}

#[tokio::test(start_paused = true)]
async fn a_response_has_at_most_1024_calls_by_default() {
    let pieces: [fn(usize) -> Chunk; 2] = [
        |_| Chunk::ToolCall(work("a", 0)),
        |number| Chunk::tool_call_delta(number.to_string(), WORK, "{}"),
    ];
    for piece in pieces {
        let model = Endless::of(piece);
        let world =
            World::launch(app(with_tools(Agent::new(MAIN, ModelPlanner::new(model.clone())))))
                .await;
        assert!(world.error().await.debug_error.unwrap().contains("max_calls_per_response"));
        assert_eq!(model.pieces.load(Ordering::SeqCst), 1025);
        assert!(notes().is_empty());
    }

    let calls = || [work("a", 0), work("b", 0), work("c", 0)];
    let policy = RunPolicy::new().max_calls_per_response(2);
    let uncaptured = agent([Response::calls(calls()).try_into().unwrap()]).policy(policy.clone());
    assert_eq!(World::launch(app(uncaptured)).await.error().await.kind, ErrorKind::InvalidRequest);
    let by_hand = agent([Plan::calls(calls())]).policy(policy);
    assert_eq!(World::launch(app(by_hand)).await.text().await, "a b c");
}

/// Calls a tool with one of `period` arguments in turn, 150 times.
fn circling(period: u32) -> Agent {
    let planner = move |_, input: PlanInput| async move {
        if input.finalizing().is_some() || input.turn() > 150 {
            return Ok(Plan::answer(input.request(None).messages.last().unwrap().text()));
        }
        Response::calls([work(&(input.turn() % period).to_string(), 0)]).try_into()
    };
    with_tools(Agent::new(MAIN, planner))
}

#[tokio::test(start_paused = true)]
async fn a_model_that_goes_round_in_circles_is_told_and_finalized() {
    let table = [
        (circling(1), Some(100)),
        (circling(3), Some(102)),
        (circling(1).policy(RunPolicy::new().max_identical_turns(5)), Some(5)),
        (circling(1).policy(RunPolicy::new().max_identical_turns(0)), None),
        (circling(1000), None),
        (agent(vec![Plan::calls([work("poll", 0)]); 150]), None),
    ];
    for (agent, stopped_after) in table {
        let output = World::launch(app(agent)).await.output().await;
        assert_eq!(output.tool_calls, stopped_after.unwrap_or(150));
        assert_eq!(output.limit, stopped_after.map(|_| Limit::Repetition));
        assert_eq!(output.text.contains("kept giving the same results"), stopped_after.is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn what_templates_make_of_a_plans_calls_is_bounded_in_all() {
    #[derive(Deserialize, JsonSchema)]
    struct Count {
        n: u32,
    }
    let tool = Tool::new("test.tools.count", async |_, count: Count| Ok(count.n));
    let looping = "{% for a in range(n) %}{% for b in range(n) %}x{% endfor %}{% endfor %}";
    let call = |n| ToolCall::new("test.tools.count", json!({"n": n}));
    let hinted = agent([Plan::calls([call(100_000)])]).tool(tool.clone().call_hint(looping));
    assert_eq!(World::launch(app(hinted)).await.text().await, "100000");

    let asking =
        agent([Plan::calls(vec![call(900_000); 1000])]).tool(tool.confirm("{{ 'x' * n }}"));
    let error = World::launch(app(asking)).await.error().await.debug_error.unwrap();
    assert!(error.contains("confirmations and child messages"), "{error}");
}
