use cairnflow_runtime::awaits::Resume;
use cairnflow_runtime::events::{StreamEvent, StreamSink};
use cairnflow_runtime::model::{ModelError, Response};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{
    Agent, AgentRun, Decision, ErrorKind, Limit, ModelPlanner, Plan, PlanInput, Profile, RunPolicy,
    Stop, Tool, ToolCall, ToolCallMeta, async_trait,
};
use tokio::sync::mpsc;

use crate::support::*;

super::on_each_engine!(
    a_child_waits_for_approval_and_the_stream_tells_the_whole_story,
    a_stream_that_breaks_off_is_withdrawn_and_tried_again,
    a_pause_and_a_clarification_add_their_messages,
    a_cap_and_a_budget_force_an_answer,
    canceling_a_run_ends_its_tools_and_its_stream,
    a_sink_gets_every_event_and_the_end_of_a_terminated_run,
    the_next_turn_sees_the_conversation,
);

fn agent(id: &'static str, model: ScriptedModel) -> Agent {
    let hang = async |meta: ToolCallMeta, _: Value| {
        meta.canceled().await;
        Err::<(), _>(Failure::canceled())
    };
    Agent::new(id, ModelPlanner::new(model))
        .tool(Tool::new("t.tools.echo", async |_, input: Value| Ok(input)))
        .tool(Tool::new("t.tools.gated", async |_, input: Value| Ok(input)).confirm("Sure?"))
        .tool(Tool::new("t.tools.hang", hang))
}

fn alone(agent: Agent) -> RuntimeBuilder {
    Runtime::builder().agent(agent)
}

async fn stream_of(run: &AgentRun) -> Vec<StreamEvent> {
    run.events(Profile::user_chat(), Cursor::START).await.unwrap().try_collect().await.unwrap()
}

/// The events' types, with a phase or a text in place of its type.
fn outline(events: &[StreamEvent]) -> String {
    let word = |event: Value| {
        let word = event["payload"]["phase"].as_str().or(event["payload"]["text"].as_str());
        word.or(event["type"].as_str()).unwrap().trim().to_owned()
    };
    events.iter().map(|event| word(json!(event))).collect::<Vec<_>>().join(" ")
}

async fn the_await(run: &AgentRun) -> (String, String) {
    match run.next_stop().await.unwrap() {
        Stop::Awaiting(pending) => (pending[0].run_id.clone(), pending[0].request.id().to_owned()),
        other => panic!("{other:?}"),
    }
}

async fn a_child_waits_for_approval_and_the_stream_tells_the_whole_story(on: On) {
    let main = ScriptedModel::new()
        .call("t.tools.echo", json!({}))
        .call("t.agents.helper", json!({}))
        .answer("All done.");
    let helper =
        ScriptedModel::new().call("t.tools.gated", json!({"cents": 5})).answer("Refunded.");
    let main =
        agent("t.main", main).tool(Tool::agent::<()>("t.agents.helper", "t.helper", "Refund."));
    let agents = Agents::new(on, alone(main).agent(agent("t.helper", helper))).await;
    let run = agents.start("Go.").await.unwrap();
    let approving = async {
        let (child, id) = the_await(&run).await;
        let child = agents.runtime.attach(&child);
        let answer = async |id, decision| child.provide_confirmation(id, decision).await;
        assert!(matches!(
            answer("wrong", Decision::approve("ada")).await,
            Err(runtime::Error::Refused { kind: runtime::Refusal::AwaitNotFound, .. })
        ));
        answer(&id, Decision::approve("ada")).await.unwrap();
        child.result().await.unwrap();
        answer(&id, Decision::approve("ada")).await.unwrap();
    };
    let live = tokio::join!(stream_of(&run), approving).0;
    let expected = "prompted planning executing_tools tool_start tool_end planning executing_tools tool_start \
        child_run_linked await_confirmation tool_authorization tool_end planning All done. synthesizing completed \
        run_stream_end";
    // The update races with the child's own events.
    assert_eq!(outline(&live).replacen("tool_update ", "", 1), expected);
    assert_eq!(stream_of(&run).await, live);
    let rest: Vec<_> =
        run.events(Profile::user_chat(), live[9].id).await.unwrap().try_collect().await.unwrap();
    assert_eq!(rest, live[10..]);
    assert_eq!(run.transcript().await.unwrap().len(), 6);
    assert_eq!(run.describe().await.unwrap().child_run_ids.len(), 1);
}

async fn a_stream_that_breaks_off_is_withdrawn_and_tried_again(on: On) {
    let model = ScriptedModel::new()
        .fail_once(ModelError::new(ErrorKind::Unavailable, "cut"))
        .answer("a b c");
    let agents = Agents::new(on, alone(agent("t.main", model))).await;
    let events = stream_of(&agents.start("Go.").await.unwrap()).await;
    assert_eq!(
        outline(&events),
        "prompted planning a b attempt_reset retry_scheduled a b c synthesizing completed run_stream_end"
    );
}

async fn a_pause_and_a_clarification_add_their_messages(on: On) {
    let planner = async |_, input: PlanInput| {
        let texts: Vec<_> = input.transcript().iter().map(|message| message.text()).collect();
        Ok(if input.turn() == 1 { Plan::clarify("Which?") } else { Plan::answer(texts.join(" ")) })
    };
    let main = Agent::new("t.main", planner).policy(RunPolicy::new().interrupts_allowed(true));
    let agents = Agents::new(on, alone(main)).await;
    let run = agents.start("Go.").await.unwrap();
    let (_, id) = the_await(&run).await;
    run.pause("review", "ada").await.unwrap();
    run.provide_clarification(&id, "Blue.").await.unwrap();
    assert!(matches!(run.next_stop().await.unwrap(), Stop::Paused { .. }));
    run.resume(Resume::by("ada").message("Be brief.")).await.unwrap();
    assert_eq!(run.result().await.unwrap().text(), Some("Go. Which? Blue. Be brief."));
}

async fn a_cap_and_a_budget_force_an_answer(on: On) {
    let table = [
        (RunPolicy::new().max_tool_calls(1), "t.tools.echo", Limit::ToolCap),
        (RunPolicy::new().time_budget(seconds(1)), "t.tools.hang", Limit::TimeBudget),
    ];
    for (policy, tool, limit) in table {
        let planner = move |_, input: PlanInput| async move {
            let calls = [1, 2].map(|number| ToolCall::new(tool, json!({"number": number})));
            Ok(if input.finalizing().is_some() {
                Plan::answer("Enough.")
            } else {
                Plan::calls(calls)
            })
        };
        let hang = async |meta: ToolCallMeta, _: Value| {
            meta.canceled().await;
            Ok(())
        };
        let main = Agent::new("t.main", planner)
            .tool(Tool::new("t.tools.echo", async |_, input: Value| Ok(input)))
            .tool(Tool::new("t.tools.hang", hang));
        let agents = Agents::new(on, alone(main.policy(policy))).await;
        let outcome = agents.start("Go.").await.unwrap().result().await.unwrap();
        assert_eq!(outcome.output().unwrap().limit, Some(limit));
    }
}

async fn canceling_a_run_ends_its_tools_and_its_stream(on: On) {
    let calls = ["t.tools.hang", "t.tools.gated"].map(|tool| ToolCall::new(tool, json!({})));
    let agents =
        Agents::new(on, alone(agent("t.main", ScriptedModel::new().reply(Response::calls(calls)))))
            .await;
    let run = agents.start("Go.").await.unwrap();
    the_await(&run).await;
    agents.runtime.end_session(&agents.session).await.unwrap();
    assert!(run.result().await.unwrap().is_canceled());
    let outline = outline(&stream_of(&run).await);
    assert!(
        outline.ends_with("canceled run_stream_end") && outline.matches("tool_end").count() == 2,
        "{outline}"
    );
}

struct Forward(mpsc::UnboundedSender<StreamEvent>);

#[async_trait]
impl StreamSink for Forward {
    async fn send(&self, event: &StreamEvent) -> Result<(), Failure> {
        self.0.send(event.clone()).map_err(Failure::new)
    }
}

async fn a_sink_gets_every_event_and_the_end_of_a_terminated_run(on: On) {
    let (sender, mut sunk) = mpsc::unbounded_channel();
    let main = agent("t.main", ScriptedModel::new().call("t.tools.gated", json!({})));
    let agents =
        Agents::new(on, alone(main).sink("test", Profile::user_chat(), Forward(sender))).await;
    let run = agents.start("Go.").await.unwrap();
    the_await(&run).await;
    agents.runtime.engine().attach(run.id()).terminate("enough").await.unwrap();
    let logged = stream_of(&run).await;
    assert!(outline(&logged).ends_with("await_confirmation failed run_stream_end"));
    let mut seen = Vec::new();
    while seen.last() != logged.last() {
        seen.extend(sunk.recv().await.filter(|event| !seen.contains(event)));
    }
    assert_eq!(seen, logged);
}

async fn the_next_turn_sees_the_conversation(on: On) {
    let model = ScriptedModel::new().answer("First.").answer("Second.").answer("Third.");
    let agents = Agents::new(on, alone(agent("t.main", model))).await;
    for expected in ["First.", "Second.", "Third."] {
        let run = agents.start("Go on.").continue_session().await.unwrap();
        assert_eq!(run.result().await.unwrap().text(), Some(expected));
    }
}
