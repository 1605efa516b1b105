use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use cairnflow_runtime::inspect::ChangedPart;
use cairnflow_runtime::model::{Message, ModelClient, ModelError, Request, Response};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{
    Agent, AgentRun, Await, Decision, ErrorKind, Finding, ModelPlanner, Plan, PlanInput,
    Resolution, Stop, Tool, ToolCall, ToolCallMeta, async_trait,
};

use crate::support::*;

super::on_each_engine!(
    a_session_outgrows_its_window_and_every_request_can_be_shown,
    an_outage_is_waited_out,
    a_failed_run_is_retried_without_its_tool_or_its_approval,
    a_terminated_batch_is_taken_up_with_its_keys,
    an_unknown_outcome_is_resolved_by_a_check_or_a_person,
    an_agent_continues_its_own_turns_only,
);

/// Refuses more than 4,000 bytes of text, and sums a conversation up as its words that begin with `#`.
#[derive(Clone, Default)]
struct Narrow(Arc<Mutex<Vec<Vec<Message>>>>);

impl Narrow {
    fn last_text(&self) -> String {
        self.0.lock().unwrap().last().unwrap().iter().map(Message::text).collect()
    }
}

#[async_trait]
impl ModelClient for Narrow {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        let text: Vec<_> = request.messages.iter().map(Message::text).collect();
        let text = text.join(" ");
        if text.len() > 4000 {
            return Err(ModelError::http(400, "prompt is too long"));
        }
        if text.contains("<messages>") {
            let facts: Vec<_> = text.split_whitespace().filter(|it| it.starts_with('#')).collect();
            return Ok(Response::text(facts.join(" ")));
        }
        self.0.lock().unwrap().push(request.messages);
        Ok(Response::text("OK."))
    }
}

fn alone(agent: Agent) -> RuntimeBuilder {
    Runtime::builder().agent(agent)
}

async fn text_of(run: &AgentRun) -> String {
    run.result().await.unwrap().text().unwrap().to_owned()
}

async fn the_await(run: &AgentRun) -> Await {
    match run.next_stop().await.unwrap() {
        Stop::Awaiting(mut pending) => pending.remove(0).request,
        other => panic!("{other:?}"),
    }
}

async fn a_session_outgrows_its_window_and_every_request_can_be_shown(on: On) {
    let model = Narrow::default();
    let main = Agent::new("t.main", ModelPlanner::new(model.clone()).system("Be brief."));
    let agents = Agents::new(on, alone(main)).await;
    let mut broken = Vec::new();
    for number in 0..7 {
        let prompt = format!("#{number} {}", "la ".repeat(333));
        let run = agents.start(&prompt).continue_session().await.unwrap();
        assert_eq!(text_of(&run).await, "OK.");
        let count = agents.runtime.model_requests(run.id()).await.unwrap().len();
        let shown = agents.runtime.model_request(run.id(), count).await.unwrap();
        assert!(shown.is_exact, "turn {number}");
        assert_eq!(shown.system.as_deref(), Some("Be brief."));
        assert_eq!(shown.messages, model.0.lock().unwrap()[number][1..]);
        broken.extend(shown.prefix_break.map(|change| change.part));
    }
    assert!(!broken.is_empty() && broken.iter().all(|part| *part == ChangedPart::Messages));

    let too_long = agents.start(&"la ".repeat(3000)).continue_session().await.unwrap();
    let failed = too_long.result().await;
    assert!(
        matches!(failed, Err(runtime::Error::Failed(it)) if it.kind == ErrorKind::ContextOverflow)
    );
    let last = agents.start("Hi.").continue_session().await.unwrap();
    assert_eq!(text_of(&last).await, "OK.");
    assert!((0..7).all(|number| model.last_text().contains(&format!("#{number}"))));
    assert_eq!(last.transcript().await.unwrap().len(), 17);
}

async fn an_outage_is_waited_out(on: On) {
    let mut busy = ModelError::http(529, "overloaded");
    busy.retry_after = Some(MOMENT);
    let model = (0..5).fold(ScriptedModel::new(), |model, _| model.fail_once(busy.clone()));
    let main = Agent::new("t.main", ModelPlanner::new(model.answer("Done.")));
    let agents = Agents::new(on, alone(main)).await;
    let run = agents.start("Go.").await.unwrap();
    assert_eq!(text_of(&run).await, "Done.");
    let hooks: Vec<_> = run.hooks(Cursor::START).await.unwrap().try_collect().await.unwrap();
    assert_eq!(json!(hooks).to_string().matches("retry_scheduled").count(), 5);
}

async fn a_failed_run_is_retried_without_its_tool_or_its_approval(on: On) {
    let writes = Arc::new(AtomicUsize::new(0));
    let counter = writes.clone();
    let write = move |_, (): ()| std::future::ready(Ok(counter.fetch_add(1, Ordering::SeqCst)));
    let model = ScriptedModel::new()
        .call("t.tools.write", ())
        .fail_once(ModelError::http(401, "the key has expired"))
        .answer("Done.")
        .answer("Next.");
    let main = Agent::new("t.main", ModelPlanner::new(model))
        .tool(Tool::new("t.tools.write", write).confirm("Sure?"));
    let agents = Agents::new(on, alone(main)).await;
    let run = agents.start("Go.").await.unwrap();
    run.provide_confirmation(the_await(&run).await.id(), Decision::approve("ada")).await.unwrap();
    run.result().await.unwrap_err();

    let retry = run.retry().await.unwrap();
    assert_eq!(text_of(&retry).await, "Done.");
    assert_eq!(writes.load(Ordering::SeqCst), 1);
    let again = agents.runtime.retry(run.id()).await.unwrap();
    assert_eq!((&*again.run_id, again.is_new), (retry.id(), false));
    assert_eq!(text_of(&agents.start("And?").continue_session().await.unwrap()).await, "Next.");
}

async fn a_terminated_batch_is_taken_up_with_its_keys(on: On) {
    let (keys, mut begun) = tokio::sync::mpsc::unbounded_channel();
    let hangs = Arc::new(AtomicBool::new(true));
    let slow = move |meta: ToolCallMeta, (): ()| {
        let hangs = hangs.swap(false, Ordering::SeqCst);
        keys.send(meta.idempotency_key()).unwrap();
        async move {
            if hangs {
                std::future::pending::<()>().await;
            }
            Ok("slow")
        }
    };
    let planner = async |_, input: PlanInput| {
        let results: Result<Vec<String>, _> =
            input.all_results().iter().map(|it| it.decode()).collect();
        Ok(match input.turn() {
            1 => Plan::call("t.tools.quick", ()),
            2 => Plan::call("t.tools.slow", ()),
            _ => Plan::answer(results?.join(" ")),
        })
    };
    let main = Agent::new("t.main", planner)
        .tool(Tool::new("t.tools.quick", async |_, (): ()| Ok("quick")))
        .tool(Tool::new("t.tools.slow", slow));
    let agents = Agents::new(on, alone(main)).await;
    let run = agents.start("Go.").await.unwrap();
    let key = begun.recv().await;
    agents.runtime.engine().attach(run.id()).terminate("oops").await.unwrap();
    assert_eq!(text_of(&run.retry().await.unwrap()).await, "quick slow");
    assert_eq!(begun.recv().await, key);
}

async fn an_unknown_outcome_is_resolved_by_a_check_or_a_person(on: On) {
    let keys = Arc::new(Mutex::new(Vec::new()));
    let (given, known) = (keys.clone(), keys.clone());
    let pay = move |meta: ToolCallMeta, _: Value| {
        given.lock().unwrap().push(meta.idempotency_key());
        std::future::pending::<Flow>()
    };
    let check = move |meta: ToolCallMeta, payload: Value| {
        let is_found =
            payload["findable"] == true && known.lock().unwrap().contains(&meta.idempotency_key());
        std::future::ready(Ok(if is_found { Finding::Happened("found") } else { Finding::Unknown }))
    };
    let planner = async |_, input: PlanInput| {
        let results: Result<Vec<String>, _> =
            input.results().iter().map(|it| it.decode()).collect();
        let calls = [true, false].map(|it| ToolCall::new("t.tools.pay", json!({"findable": it})));
        Ok(if input.turn() == 1 { Plan::calls(calls) } else { Plan::answer(results?.join(" ")) })
    };
    let tool = Tool::new("t.tools.pay", pay).timeout(seconds(2)).check_outcome(check);
    let agents = Agents::new(on, alone(Agent::new("t.main", planner).tool(tool))).await;
    let run = agents.start("Go.").await.unwrap();
    let Await::UnknownOutcome(request) = the_await(&run).await else { panic!("another await") };
    assert!(keys.lock().unwrap().contains(&request.idempotency_key.unwrap()));
    let again = agents.start("Go again.").await.unwrap();
    assert!(matches!(the_await(&again).await, Await::Confirmation(it) if it.may_repeat));
    let resolution = Resolution::happened_with("ada", json!("told"));
    run.provide_resolution(&request.id, resolution).await.unwrap();
    assert_eq!(text_of(&run).await, "found told");
    assert_eq!(keys.lock().unwrap().len(), 2);
}

async fn an_agent_continues_its_own_turns_only(on: On) {
    let model = Narrow::default();
    let agent = |id| Agent::new(id, ModelPlanner::new(model.clone()));
    let agents = Agents::new(on, alone(agent("t.main")).agent(agent("t.office"))).await;
    text_of(&agents.start("Mine.").await.unwrap()).await;
    let office = agents.runtime.agent("t.office").start(&agents.session, "Secret.");
    text_of(&office.continue_session().await.unwrap()).await;
    text_of(&agents.start("Hi.").continue_agent().await.unwrap()).await;
    assert_eq!(model.last_text(), "Mine.OK.Hi.");
}
