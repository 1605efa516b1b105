//! Planners: what decides an agent's next move.

mod capture;
mod context;
mod input;
mod model_planner;
mod outgoing;
mod pieces;
mod plan;
mod recording;
mod reminders;

use async_trait::async_trait;
use cairnflow_engine::Failure;

pub(crate) use capture::quietly;
pub use context::PlannerContext;
pub(crate) use context::Resources;
pub use input::PlanInput;
pub(crate) use input::{PlanView, ViewState};
pub use model_planner::ModelPlanner;
pub(crate) use outgoing::{Crowding, Outgoing, Sent};
pub(crate) use pieces::too_many_calls;
pub use plan::Plan;
pub(crate) use plan::{EMPTY_RESPONSE, MAX_TOKENS, Wish};
pub(crate) use recording::SharedHeads;
pub use reminders::{Placement, Reminder, Tier};
pub(crate) use reminders::{ReminderChange, Reminders, reminder_aside};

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

    /// Whether [`PlanInput::transcript`] must go back to the conversation's first message. If not, it
    /// begins with the oldest run that the model still sees, and a long session costs no more to load
    /// than a short one. Return false if you only use [`PlanInput::request`].
    fn needs_whole_transcript(&self) -> bool {
        true
    }

    /// Whether this is a [`ModelPlanner`] itself, whose system prompt is the same for everyone.
    #[doc(hidden)]
    fn is_model_planner(&self) -> bool {
        false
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
