//! The application under test: a workflow that pays, generated programs, and two agents.

use std::time::Duration;

use cairnflow_engine::{
    Activity, ActivityContext, Builder, Context, Either, Failure, Signal, Workflow, Workflows,
};
use cairnflow_runtime::events::{HookEvent, HookSubscriber};
use cairnflow_runtime::{
    Agent, Plan, PlanInput, Runtime, RuntimeBuilder, Tool, ToolCall, ToolCallMeta, async_trait,
};

use crate::ledger::{Fact, Witness};
use crate::program;

/// Makes a payment for each [`PAY`], until [`CLOSE`].
pub(crate) const ACCOUNT: Workflow<(), u64> = Workflow::new("account");
pub(crate) const PAY: Signal<u64> = Signal::new("pay");
pub(crate) const CLOSE: Signal<()> = Signal::new("close");
const TRANSFER: Activity<bool, ()> = Activity::new("transfer");
pub(crate) const CLERK: &str = "bank.clerk";
const AUDITOR: &str = "bank.auditor";

async fn account(ctx: Context, (): ()) -> Result<u64, Failure> {
    let mut payments = 0;
    while let Either::First(number) = ctx.race(ctx.signal(PAY), ctx.signal(CLOSE)).await {
        let at_most_once = number? % 2 == 0;
        let transfer = ctx.activity(TRANSFER, &at_most_once);
        let paid = if at_most_once { transfer.at_most_once() } else { transfer }.await;
        payments += u64::from(paid.is_ok());
    }
    Ok(payments)
}

/// All that is needed to replay the application's runs.
pub fn workflows() -> Workflows {
    program::workflows().workflow(ACCOUNT, account).merge(cairnflow_runtime::workflows())
}

/// The application, as one process runs it.
#[derive(Clone)]
pub struct App {
    /// Hears of every attempt.
    pub witness: Witness,
    /// How long a payment or a tool call takes.
    pub work_time: Duration,
}

/// A subscriber keeps its cursor in the log, which is all that is wanted of this one.
struct Idle;

#[async_trait]
impl HookSubscriber for Idle {
    async fn handle(&self, _: &HookEvent) -> Result<(), Failure> {
        Ok(())
    }
}

impl App {
    /// `adjust` sets up the engine's storage.
    pub fn builder(&self, adjust: impl FnOnce(Builder) -> Builder) -> RuntimeBuilder {
        let app = self.clone();
        let transfer = move |ctx: ActivityContext, at_most_once| {
            app.witness.attempt(ctx.run_id(), &ctx.idempotency_key(), ctx.attempt(), at_most_once);
            app.clone().take_time()
        };
        let engine =
            program::builder(&self.witness).workflow(ACCOUNT, account).activity(TRANSFER, transfer);
        let clerk = Agent::new(
            CLERK,
            calling(
                self.witness.clone(),
                &["bank.tools.look", "bank.tools.refund", "bank.agents.audit"],
            ),
        )
        .tool(self.tool("bank.tools.look", false))
        .tool(self.tool("bank.tools.refund", true).at_most_once().confirm("Refund?"))
        .tool(Tool::agent::<()>("bank.agents.audit", AUDITOR, "Audit this."));
        let auditor = Agent::new(AUDITOR, calling(self.witness.clone(), &["bank.tools.look"]))
            .tool(self.tool("bank.tools.look", false));
        Runtime::builder()
            .engine(adjust(engine))
            .agent(clerk)
            .agent(auditor)
            .subscriber("idle", Idle)
    }

    fn tool(&self, id: &str, at_most_once: bool) -> Tool {
        let app = self.clone();
        Tool::new(id, move |meta: ToolCallMeta, (): ()| {
            app.witness.attempt(
                &meta.run().run_id,
                &meta.idempotency_key(),
                meta.attempt(),
                at_most_once,
            );
            app.clone().take_time()
        })
    }

    async fn take_time(self) -> Result<(), Failure> {
        tokio::time::sleep(self.work_time).await;
        Ok(())
    }
}

fn calling(witness: Witness, tools: &'static [&'static str]) -> impl cairnflow_runtime::Planner {
    move |_, input: PlanInput| {
        witness.tell(Fact::Planned { run: input.run().run_id.clone() });
        let calls = Plan::calls(tools.iter().map(|tool| ToolCall::new(*tool, ())));
        std::future::ready(Ok(if input.turn() == 1 { calls } else { Plan::answer("Done.") }))
    }
}
