//! Agents that share a planner and tools, and differ in their policies.

use cairnflow_engine::time::seconds;
use cairnflow_runtime::policy::{OnMissingFields, PolicyDecision, PolicyEngine, PolicyInput};
use cairnflow_runtime::prompt::Prompt;
use cairnflow_runtime::tool::{RetryHint, RetryReason};
use cairnflow_runtime::{
    Agent, AgentRef, Confirmation, Failure, Retry, RunPolicy, Runtime, RuntimeBuilder, Tool,
    ToolCallMeta, async_trait,
};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{App, Code, Gate, Gates, LONG, NEVER, SHORT, planner};

pub(crate) fn agent_ref(name: &str) -> AgentRef {
    let agent = AgentRef::from(format!("corpus.{name}").as_str());
    if name == "queued" { agent.queue("per-key") } else { agent }
}

fn policies() -> Vec<(&'static str, RunPolicy)> {
    let base = || {
        RunPolicy::new()
            .interrupts_allowed(true)
            .finalizer_grace(NEVER)
            .planner_retry(Retry::attempts(2).backoff(seconds(1), 1.0))
    };
    vec![
        ("default", RunPolicy::new()),
        ("main", base()),
        ("queued", base()),
        ("late", base().max_tool_calls(5)),
        ("budgeted", base().time_budget(NEVER)),
        ("short_budget", base().time_budget(SHORT)),
        ("long_budget", base().time_budget(LONG)),
        ("one_call", base().max_tool_calls(1)),
        ("short_grace", base().max_tool_calls(1).finalizer_grace(SHORT)),
        ("long_grace", base().max_tool_calls(1).finalizer_grace(LONG)),
        ("budget_and_grace", base().time_budget(SHORT).finalizer_grace(LONG)),
        ("two_failures", base().max_consecutive_failed_tool_calls(2)),
        ("short_timeout", base().planner_timeout(SHORT).planner_retry(Retry::never())),
        ("long_backoff", base().planner_retry(Retry::attempts(2).backoff(LONG, 1.0).jitter(0.0))),
        ("asks_for_fields", base().on_missing_fields(OnMissingFields::AwaitClarification)),
        ("needs_fields", base().on_missing_fields(OnMissingFields::Finalize)),
        ("one_level", base().max_depth(1)),
        ("short_results", base().max_result_bytes(64)),
    ]
}

pub(super) fn builder(app: &App) -> RuntimeBuilder {
    let mut builder = Runtime::builder().prompt(Prompt::new("greeting", "Hello, {{ name }}."));
    for (name, policy) in policies() {
        if name == "late" && app.code != Code::Sound {
            continue;
        }
        let for_planner = app.clone();
        let planner = move |ctx, input| planner::plan(for_planner.clone(), ctx, input);
        let agent = Agent::new(agent_ref(name), planner).policy(policy);
        builder = builder.agent(tools(&app.gates).into_iter().fold(agent, Agent::tool));
    }
    if app.has_policy_engine {
        builder = builder.policy_engine(Governor(app.gates.clone()));
    }
    builder
}

#[derive(Deserialize, JsonSchema)]
struct Delegation {
    #[expect(dead_code, reason = "the template reads it")]
    script: String,
}

fn tools(gates: &Gates) -> Vec<Tool> {
    let id = |name: &str| format!("corpus.tools.{name}");
    let quick = |name| Tool::new(id(name), async |_, (): ()| Ok("done".to_owned()));
    let held = |name| {
        let gates = gates.clone();
        Tool::new(id(name), move |meta: ToolCallMeta, (): ()| {
            let gates = gates.clone();
            async move {
                gates.pass(&meta.run().run_id, Gate::Tool).await;
                Ok("released".to_owned())
            }
        })
    };
    let flaky = |name, backoff| {
        let function = async |meta: ToolCallMeta, (): ()| {
            meta.output("stdout", "working").await?;
            if meta.attempt() == 1 { Err(Failure::new("not yet")) } else { Ok("at last") }
        };
        Tool::new(id(name), function).retry(Retry::attempts(2).backoff(backoff, 1.0).jitter(0.0))
    };
    let hinting = |name, reason| {
        Tool::new(id(name), move |_, (): ()| async move {
            Err::<(), _>(RetryHint::new(reason).into_failure("try again"))
        })
    };
    let child = |name: &str, agent| {
        Tool::agent::<Delegation>(
            format!("corpus.agents.{name}"),
            agent_ref(agent),
            "do {{ script }}",
        )
    };
    let needs_city = json!({"type": "object", "properties": {"city": {}}, "required": ["city"]});
    let refund = Confirmation::new("Refund?").title("Refund").denied_result(r#""kept""#);
    vec![
        quick("look").call_hint("Looking").result_hint("Saw {{ result }}"),
        quick("blocked"),
        quick("pay").confirm("Pay?"),
        quick("refund").confirm(refund),
        quick("in_queue").queue("single"),
        held("hold"),
        held("held_pay").confirm("Pay slowly?"),
        held("once").at_most_once(),
        held("stuck").timeout(SHORT),
        held("stuck_once").timeout(SHORT).at_most_once(),
        flaky("flaky", seconds(1)),
        flaky("backs_off", LONG),
        Tool::new(id("broken"), async |_, (): ()| Err::<(), _>(Failure::permanent("broken"))),
        Tool::new(id("panics"), async |_, (): ()| -> Result<(), Failure> { panic!("on purpose") }),
        Tool::new(id("long"), async |_, (): ()| Ok("long ".repeat(40))),
        Tool::dynamic(id("needs_city"), needs_city, async |_, city: Value| Ok(city)),
        hinting("throttled", RetryReason::RateLimited),
        hinting("garbled", RetryReason::MalformedResponse),
        hinting("picky", RetryReason::InvalidArguments),
        Tool::external::<()>(id("outside")),
        child("child", "main"),
        child("queued_child", "queued"),
        child("confirmed_child", "main").confirm("Delegate?"),
        child("short_child", "main").timeout(SHORT),
        child("long_child", "main").timeout(LONG),
        child("timed_child", "main").timeout(NEVER),
    ]
}

/// Does what the run's label `policy` says.
struct Governor(Gates);

#[async_trait]
impl PolicyEngine for Governor {
    async fn decide(&self, input: &PolicyInput) -> Result<PolicyDecision, Failure> {
        let names = input.tools.iter().map(|tool| tool.name.as_str());
        let mut decision = PolicyDecision::allow(names.filter(|name| !name.ends_with("blocked")));
        let hint = input.retry_hint.as_ref().map(|hint| hint.reason);
        decision.metadata.insert("hint".to_owned(), json!(hint));
        match input.run.labels.get("policy").map(String::as_str) {
            Some("wait") => self.0.pass(&input.run.run_id, Gate::Policy).await,
            Some("fail") => return Err(Failure::permanent("the policy has a fault")),
            Some("disable") => decision.disable_tools = true,
            Some("tighten") => {
                decision.max_tool_calls = 2;
                decision.max_consecutive_failed_tool_calls = 3;
                decision.labels.insert("tier".to_owned(), "low".to_owned());
            }
            _ => {}
        }
        Ok(decision)
    }
}
