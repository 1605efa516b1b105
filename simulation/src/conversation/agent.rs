//! The agent under test. It has no setting for its context or its retries.

use std::sync::atomic::{AtomicU64, Ordering};

use cairnflow_engine::time::seconds;
use cairnflow_runtime::model::Message;
use cairnflow_runtime::{Agent, Failure, Finding, ModelPlanner, Tool, ToolCallMeta};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::Defect;
use super::model::StrictModel;
use super::outside::{Link, Moment};
use super::script::Change;
use super::words::filler;

pub const AGENT: &str = "desk.assistant";
pub const READ: &str = "desk.files.read";
pub const PAY_CHECKED: &str = "desk.bank.pay";
pub const PAY_UNCHECKED: &str = "desk.bank.wire";
const RECEIPT: &str = "paid";

/// How often each part of the agent has been changed.
#[derive(Default)]
pub struct Release {
    system_prompt: u64,
    tool_list: u64,
    payment_schema: u64,
}

impl Release {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::SystemPrompt => self.system_prompt += 1,
            Change::ToolList => self.tool_list += 1,
            Change::PaymentSchema => self.payment_schema += 1,
        }
    }

    pub fn agent(&self, link: &Link) -> Agent {
        let defect = link.outside.lock().defect;
        let system = format!("Follow edition {} of the rules {}", self.system_prompt, filler(800));
        let mut planner = ModelPlanner::new(StrictModel(link.clone())).system(system);
        if defect == Some(Defect::RestlessPrompt) {
            let count = AtomicU64::new(0);
            planner = planner.adjust(move |request| {
                let count = count.fetch_add(1, Ordering::Relaxed);
                request.messages[0] = Message::system(format!("This is request {count}."));
            });
        }

        let mut checked = self.payment(PAY_CHECKED, link);
        let mut unchecked = self.payment(PAY_UNCHECKED, link);
        if defect != Some(Defect::MissingApproval) {
            checked = checked.confirm("Pay?");
            unchecked = unchecked.confirm("Wire it?");
        }
        let link = link.clone();
        let checked = checked.check_outcome(move |meta, _: Value| look_up(link.clone(), meta));
        let mut agent = Agent::new(AGENT, planner).tool(reader(READ)).tool(checked).tool(unchecked);
        for number in 0..self.tool_list % 3 {
            agent = agent.tool(reader(&format!("desk.archive.read{number}")));
        }
        agent
    }

    fn payment(&self, id: &str, link: &Link) -> Tool {
        let mut schema = json!({"type": "object", "properties": {"turn": {"type": "integer"}}});
        schema["properties"][format!("note{}", self.payment_schema)] = json!({"type": "string"});
        let link = link.clone();
        let tool = Tool::dynamic(id, schema, move |meta, payload| pay(link.clone(), meta, payload));
        tool.description("Pays the bill of a turn.").at_most_once()
    }
}

fn reader(id: &str) -> Tool {
    let number = json!({"type": "integer"});
    let schema = json!({"type": "object", "properties": {"page": number, "bytes": number}});
    let read = async |_, payload: Value| {
        sleep(seconds(1)).await;
        Ok(json!(filler(payload["bytes"].as_u64().unwrap())))
    };
    Tool::dynamic(id, schema, read).description("Reads a page.")
}

/// The bank takes no notice of a repeated key, so only the runtime can prevent a second payment.
async fn pay(link: Link, meta: ToolCallMeta, payload: Value) -> Result<Value, Failure> {
    let (call, turn) = (meta.tool_call_id(), payload["turn"].as_u64().unwrap());
    {
        let mut outside = link.outside().await;
        if !outside.approved_calls.contains(call) {
            outside.violate(format!("the call {call} ran without approval"));
        }
        if !outside.begun_calls.insert(call.to_owned()) {
            outside.violate(format!("the call {call} began twice"));
        }
    }
    sleep(seconds(1)).await;
    link.reach(Moment::BeforePayment).await;
    {
        let mut outside = link.outside().await;
        if outside.payments.values().any(|paid| *paid == turn) {
            outside.violate("a bill was paid twice".to_owned());
        }
        outside.payments.insert(meta.idempotency_key(), turn);
        outside.count("payments");
    }
    sleep(seconds(1)).await;
    link.reach(Moment::AfterPayment).await;
    Ok(json!(RECEIPT))
}

async fn look_up(link: Link, meta: ToolCallMeta) -> Result<Finding<Value>, Failure> {
    let mut outside = link.outside().await;
    outside.count("unknown outcomes resolved by the tool's check");
    if outside.has_paid(&meta.idempotency_key()) {
        return Ok(Finding::Happened(json!(RECEIPT)));
    }
    Ok(Finding::DidNotHappen)
}
