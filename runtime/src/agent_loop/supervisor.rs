//! What goes on beside the turns: the time budget, cancellation, forks and news from children.

use std::convert::Infallible;
use std::time::Duration;

use cairnflow_engine::workflow::Sleep;
use cairnflow_engine::{Either, Timestamp};

use super::run::{Run, RunState};
use super::{CHILD_NEWS, ChildNews};
use crate::events::{Hook, ToolUpdate};
use crate::names::{FORK_LABEL, tree_label};

/// What is left of the time budget.
enum Budget {
    /// There is none, or it has run out.
    Over,
    Running(Timestamp, Sleep),
    Stopped(Duration),
}

impl Run {
    pub async fn supervise(&self, began: Timestamp) -> Infallible {
        let ctx = &self.ctx;
        let (mut budget, mut was_idle, mut forks) = (self.full_budget(began), false, 0);
        loop {
            let must_abort = || ctx.is_cancel_requested() && !self.abort.is_raised();
            let changed = ctx.wait_until(|| {
                must_abort()
                    || ctx.forks() != forks
                    || self.state.read(RunState::is_idle) != was_idle
            });
            let expired = async {
                match &mut budget {
                    Budget::Running(_, timer) => drop(timer.await),
                    Budget::Over | Budget::Stopped(_) => std::future::pending().await,
                }
            };
            match ctx.race(changed, ctx.race(expired, ctx.signal(CHILD_NEWS))).await {
                Either::Second(Either::First(())) => {
                    budget = Budget::Over;
                    self.cut.raise();
                }
                Either::Second(Either::Second(Ok((call_id, news)))) => {
                    self.hear_from_child(call_id, news).await
                }
                Either::First(_) | Either::Second(Either::Second(Err(_))) => {}
            }
            if must_abort() {
                self.abort_with(None);
            }
            if std::mem::replace(&mut forks, ctx.forks()) != forks {
                self.become_a_fork();
                (budget, was_idle) = (self.full_budget(ctx.now()), false);
            }
            let is_idle = self.state.read(RunState::is_idle);
            if std::mem::replace(&mut was_idle, is_idle) != is_idle {
                budget = match budget {
                    Budget::Running(deadline, _) => Budget::Stopped(deadline.since(ctx.now())),
                    Budget::Stopped(left) => self.budget_until(ctx.now() + left),
                    Budget::Over => Budget::Over,
                };
                self.tell_parent(ChildNews::Idle(is_idle)).await;
            }
        }
    }

    fn full_budget(&self, from: Timestamp) -> Budget {
        match self.policy(|policy| policy.time_budget_ms) {
            0 => Budget::Over,
            millis => self.budget_until(from + Duration::from_millis(millis)),
        }
    }

    fn budget_until(&self, deadline: Timestamp) -> Budget {
        Budget::Running(deadline, self.ctx.sleep_until(deadline))
    }

    async fn hear_from_child(&self, tool_call_id: String, news: ChildNews) {
        if !self.state.read(|state| state.children.contains_key(&tool_call_id)) {
            return;
        }
        match news {
            ChildNews::Calls(expected_children_total) => self
                .emit(Hook::ToolCallUpdated(ToolUpdate { tool_call_id, expected_children_total })),
            ChildNews::Idle(is_idle) => {
                self.state.update(|state| state.set_child(&tool_call_id, Some(is_idle)))
            }
            ChildNews::Effect(tool) => Box::pin(self.begin_effect(&tool, &tool_call_id)).await,
            ChildNews::Unsettled(tool) => self.inherit_from_child(tool, tool_call_id),
        }
    }

    /// A fork is the root of a tree of its own, and no approval of the original's holds for it.
    fn become_a_fork(&self) {
        self.set_label(&tree_label(0), Some(&self.ctx.run_id()));
        self.set_label(FORK_LABEL, Some(""));
        let depth = self.input.lineage.as_ref().map_or(0, |lineage| lineage.ancestors.len());
        (1..=depth).for_each(|level| self.set_label(&tree_label(level), None));
        // A fork copies steps, and not the events that their activities published.
        self.state.update(|state| state.notes_mut().copies.clear());
        self.state.update(|state| std::mem::take(&mut state.fork)).raise();
    }
}
