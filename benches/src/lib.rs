//! The workloads that the benchmarks and the load driver share. They use the public API alone.

use cairnflow_engine::time::days;
use cairnflow_engine::{
    Activity, Builder, Context, Either, Engine, Failure, Signal, Workflow, Workflows,
};
use serde::{Deserialize, Serialize};

/// Sequential activities, each of which echoes the text.
pub const CHAIN: Workflow<Chain, String> = Workflow::new("chain");
/// Waits for [`WAKE`] or for a year, and returns what the signal carried.
pub const IDLE: Workflow<(), u64> = Workflow::new("idle");
/// So many activities at once. It returns how many succeeded.
pub const FAN_OUT: Workflow<u64, u64> = Workflow::new("fan_out");
/// Ends an [`IDLE`] run.
pub const WAKE: Signal<u64> = Signal::new("wake");
/// Returns its input.
pub const ECHO: Activity<String, String> = Activity::new("echo");

/// The input of a [`CHAIN`] run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Chain {
    /// How many activities.
    pub steps: u64,
    /// What they echo.
    pub text: String,
}

impl Chain {
    /// A chain whose 100 bytes of text are this run's own, so that a mixed-up result shows.
    pub fn numbered(run: u64, steps: u64) -> Self {
        Self { steps, text: format!("{run:x>100}") }
    }
}

async fn chain(ctx: Context, Chain { steps, mut text }: Chain) -> Result<String, Failure> {
    for _ in 0..steps {
        text = ctx.activity(ECHO, &text).await?;
    }
    Ok(text)
}

async fn idle(ctx: Context, (): ()) -> Result<u64, Failure> {
    match ctx.race(ctx.signal(WAKE), ctx.sleep(days(365))).await {
        Either::First(signal) => signal,
        Either::Second(_) => Err(Failure::new("no signal came")),
    }
}

async fn fan_out(ctx: Context, width: u64) -> Result<u64, Failure> {
    let echoes = ctx.join_all((0..width).map(|_| ctx.activity(ECHO, &String::new()))).await;
    Ok(echoes.iter().flatten().count() as u64)
}

/// The workflows above.
pub fn workflows() -> Workflows {
    Workflows::new().workflow(CHAIN, chain).workflow(IDLE, idle).workflow(FAN_OUT, fan_out)
}

/// An engine with default settings that can run them.
pub fn builder() -> Builder {
    Engine::builder().workflows(workflows()).activity(ECHO, async |_, text| Ok(text))
}

/// Compiles and runs the code in the manual. This crate is not published, so it can reach outside
/// its own folder.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/workflows.md")]
#[doc = include_str!("../../docs/agents.md")]
#[doc = include_str!("../../docs/conversations.md")]
#[doc = include_str!("../../docs/recovery.md")]
#[doc = include_str!("../../docs/models.md")]
#[doc = include_str!("../../docs/mcp.md")]
#[doc = include_str!("../../docs/telemetry.md")]
#[doc = include_str!("../../docs/replay-tool.md")]
#[doc = include_str!("../../docs/storage.md")]
#[doc = include_str!("../../docs/scaling.md")]
#[doc = include_str!("../../docs/registry.md")]
#[doc = include_str!("../../docs/server.md")]
struct Manual;
