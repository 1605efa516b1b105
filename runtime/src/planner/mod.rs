//! Planners: what decides an agent's next move.

mod capture;
mod context;
mod input;
mod model_planner;
mod plan;
mod reminders;

use async_trait::async_trait;
use cairnflow_engine::Failure;

pub use context::PlannerContext;
pub(crate) use context::Resources;
pub use input::PlanInput;
pub(crate) use input::PlanView;
pub use model_planner::ModelPlanner;
pub use plan::Plan;
pub(crate) use plan::Wish;
pub use reminders::{Placement, Reminder, Tier};
pub(crate) use reminders::{ReminderChange, Reminders};

/// Decides an agent's next move.
///
/// Each call is a recorded step: it may do I/O, it is retried if it fails, and once it has returned
/// it is never made again. Keep nothing about a run in the planner itself; the input has all that
/// has happened, also after a restart.
///
/// An async closure over a [`PlannerContext`] and a [`PlanInput`] is a planner too.
///
/// ```
/// use cairnflow_runtime::{Failure, Plan, PlanInput, Planner, PlannerContext, async_trait};
///
/// struct Forecaster;
///
/// #[async_trait]
/// impl Planner for Forecaster {
///     async fn start(&self, _: PlannerContext, _: PlanInput) -> Result<Plan, Failure> {
///         Ok(Plan::call("weather.api.today", ()))
///     }
///
///     async fn resume(&self, _: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
///         Ok(Plan::answer(input.results()[0].decode::<String>()?))
///     }
/// }
/// ```
#[async_trait]
pub trait Planner: Send + Sync + 'static {
    /// Plans a run's first turn.
    async fn start(&self, ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure>;

    /// Plans each later turn. By default it does what `start` does.
    async fn resume(&self, ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
        self.start(ctx, input).await
    }
}

#[async_trait]
impl<P, F> Planner for P
where
    P: Fn(PlannerContext, PlanInput) -> F + Send + Sync + 'static,
    F: Future<Output = Result<Plan, Failure>> + Send,
{
    async fn start(&self, ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
        self(ctx, input).await
    }
}
