//! One run's state, and what all parts of the loop do with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::workflow::{ActivityCall, State};
use cairnflow_engine::{Context, Either, Failure, Labels, Name, Timestamp};
use serde::de::DeserializeOwned;

use super::batch::OpenBatch;
use super::flag::Flag;
use super::handover::BeforeTurn;
use super::people::People;
use super::recorded_context::RecordedContext;
use super::repetition::Repetition;
use super::version::Rules;
use super::{CHILD_NEWS, ChildNews, RunInput};
use crate::context::{Caps, ParentCall};
use crate::conversation::{Aside, Edits, Notes, Position};
use crate::events::{HOOK_KIND, Hook, Origin, Phase, Stored};
use crate::model::{Ledger, Message, Role, Usage};
use crate::outcome::RunError;
use crate::planner::Reminders;
use crate::policy::RunPolicy;
use crate::tool::{RetryHint, ToolResult};

pub(super) struct Run {
    /// Shielded: the supervisor turns a request to cancel into [`Run::abort`].
    pub ctx: Context,
    pub input: RunInput,
    pub rules: Rules,
    pub state: State<RunState>,
    /// Raised when work under way must stop: the budget has run out, or the run is aborted.
    pub cut: Flag,
    /// Raised when not even a final answer is wanted.
    pub abort: Flag,
    /// Sets this run's call ids apart from those of other runs in the same conversation.
    pub tag: String,
    pub began: Timestamp,
}

#[derive(Default)]
pub(super) struct RunState {
    /// Absent until the worker has supplied it.
    pub policy: Option<RunPolicy>,
    pub labels: Labels,
    pub caps: Caps,
    pub turn: u32,
    /// Present from a planner call's beginning until its plan is carried out.
    pub before_turn: Option<BeforeTurn>,
    pub ledger: Ledger,
    pub asides: Arc<Vec<Aside>>,
    pub notes: Arc<Notes>,
    /// What its edits added up to after each, whether a model has answered under them or not.
    pub edits: Vec<Arc<Edits>>,
    /// The latest under which a model has.
    pub answered_edits: Option<Arc<Edits>>,
    /// The finished run whose conversation comes before the ledger's.
    pub continues: Option<String>,
    /// Whether it is known which run that is.
    pub has_joined: bool,
    pub results: Arc<Vec<ToolResult>>,
    /// How many results the runs that it retries have. `last_batch` counts those too.
    pub earlier_results: usize,
    pub last_batch: usize,
    pub batch: Option<OpenBatch>,
    pub repetition: Repetition,
    /// The tool of each call whose outcome is being looked into.
    pub in_doubt: Vec<String>,
    pub last_hint: Option<RetryHint>,
    pub reminders: Reminders,
    pub usage: Usage,
    pub people: People,
    /// Activities under way.
    pub activities: usize,
    /// Open children by call id, with whether each is idle.
    pub children: BTreeMap<String, bool>,
    pub idle_children: usize,
    /// Raised, and replaced, when the history is forked.
    pub fork: Flag,
    /// What aborted the run, unless it was a request to cancel.
    pub fatal: Option<RunError>,
}

/// The last message that a run was started with, and any instructions that came with it.
fn prompt_in(messages: &[Message]) -> Vec<Position> {
    let is_prompt = |index: &usize| {
        let message = &messages[*index];
        let is_last_of_user = message.role == Role::User
            && *index + 1 == messages.len()
            && message.tool_result_ids().next().is_none();
        is_last_of_user || message.role == Role::System
    };
    (0..messages.len()).filter(is_prompt).map(Position::own).collect()
}

impl RunState {
    pub fn notes_mut(&mut self) -> &mut Notes {
        Arc::make_mut(&mut self.notes)
    }

    /// Whether the run does nothing but wait for people.
    pub fn is_idle(&self) -> bool {
        let is_waiting = self.people.is_waiting() || self.idle_children > 0;
        is_waiting && self.activities == 0 && self.idle_children == self.children.len()
    }

    /// `None` closes the child.
    pub fn set_child(&mut self, call_id: &str, is_idle: Option<bool>) {
        self.idle_children -= usize::from(self.children.remove(call_id) == Some(true));
        self.idle_children += usize::from(is_idle == Some(true));
        self.children.extend(is_idle.map(|is_idle| (call_id.to_owned(), is_idle)));
    }
}

impl Run {
    pub fn new(ctx: &Context, input: RunInput, rules: Rules, ledger: Ledger) -> Self {
        let notes = Notes {
            joined_at: Some(ctx.now()),
            looked_up: input.continues_session,
            own_agent_only: input.own_agent_only,
            prompt: prompt_in(&ledger.messages()),
            unsettled: input.caution.as_ref().map(|it| it.unsettled.clone()).unwrap_or_default(),
            ..Notes::default()
        };
        let mut state = RunState {
            labels: input.labels.clone(),
            continues: input.continues.clone(),
            notes: Arc::new(notes),
            ledger,
            ..RunState::default()
        };
        if let Some(resumption) = &input.retries {
            state.resume(resumption);
        }
        let state = ctx.state(state);
        let tag = format!("{:012x}", ctx.random_u64() >> 16);
        Self {
            ctx: ctx.shielded(),
            input,
            rules,
            state,
            cut: Flag::default(),
            abort: Flag::default(),
            tag,
            began: ctx.now(),
        }
    }

    /// Lets the engine fetch what every step reads into the processor's cache beforehand.
    pub fn announce_memory(&self) {
        let RunInput { agent_id, session_id, turn_id, .. } = &self.input;
        self.ctx.expect_use_of(self);
        self.ctx.expect_use_of(self.cut.memory());
        [agent_id, session_id, turn_id, &self.tag]
            .into_iter()
            .for_each(|text| self.ctx.expect_use_of(text.as_str()));
    }

    pub fn policy<T>(&self, read: impl FnOnce(&RunPolicy) -> T) -> T {
        self.state.read(|state| match &state.policy {
            Some(policy) => read(policy),
            None => read(&RunPolicy::default()),
        })
    }

    /// A fork of a child is nobody's child.
    pub fn parent(&self) -> Option<&ParentCall> {
        self.input.lineage.as_ref().filter(|_| self.ctx.forks() == 0).map(|lineage| &lineage.parent)
    }

    pub fn parent_call_id(&self) -> Option<String> {
        self.parent().map(|parent| parent.tool_call_id.clone())
    }

    pub fn context(&self) -> RecordedContext {
        let (labels, caps) = self.state.read(|state| (state.labels.clone(), state.caps));
        RecordedContext {
            session: self.input.session_id.as_str().into(),
            turn: self.input.turn_id.as_str().into(),
            as_child: self.parent().map(|call| (self.ctx.run_id(), call.clone())),
            labels,
            caps,
        }
    }

    pub fn emit(&self, hook: Hook) {
        self.emit_borrowed(&hook);
    }

    pub fn emit_borrowed(&self, hook: &Hook) {
        let RunInput { agent_id: agent, session_id: session, turn_id: turn, .. } = &self.input;
        let origin =
            Origin { agent, session, turn, parent: self.parent().map(|parent| &parent.run_id) };
        let stored = Stored { origin, call: None, earlier_attempts: 0, hook };
        self.or_abort(self.ctx.publish(Name::new(HOOK_KIND), &stored));
    }

    pub fn enter(&self, phase: Phase) {
        self.emit(Hook::RunPhaseChanged { phase });
    }

    pub fn set_label(&self, name: &str, value: Option<&str>) {
        self.or_abort(self.ctx.set_label(name, value));
    }

    /// A run must not go on once its record has a hole.
    fn or_abort(&self, recorded: Result<(), Failure>) {
        if let Err(failure) = recorded {
            self.abort_with(Some(RunError::of(&failure)));
        }
    }

    pub fn abort_with(&self, error: Option<RunError>) {
        if !self.abort.is_raised() {
            self.state.update(|state| state.fatal = error);
            self.abort.raise();
            self.cut.raise();
        }
    }

    /// Adds a message to the transcript and to memory.
    pub fn remember(&self, message: Message) {
        self.emit(Hook::MemoryAppended { message: message.clone() });
        self.state.update(|state| state.ledger.push(message));
    }

    /// Awaits an activity. If `stop` comes first, cancels it, and still waits to see how it ends.
    pub async fn work<O: DeserializeOwned + 'static>(
        &self,
        mut call: ActivityCall<O>,
        stop: impl Future<Output = ()>,
    ) -> Result<O, Failure> {
        self.state.update(|state| state.activities += 1);
        let outcome = match self.ctx.race(stop, &mut call).await {
            Either::Second(outcome) => outcome,
            Either::First(()) => {
                call.cancel();
                call.await
            }
        };
        self.state.update(|state| state.activities -= 1);
        outcome
    }

    /// A parent that has gone has no use for news, so a failure to deliver it is no fault.
    pub async fn tell_parent(&self, news: ChildNews) {
        if let Some(parent) = self.parent() {
            drop(
                self.ctx
                    .signal_run(&parent.run_id, CHILD_NEWS, &(parent.tool_call_id.clone(), news))
                    .await,
            );
        }
    }
}
