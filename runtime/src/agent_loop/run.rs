//! One run's state, and what all parts of the loop do with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::workflow::{ActivityCall, State};
use cairnflow_engine::{Context, Either, Failure, Labels, Name};
use serde::de::DeserializeOwned;

use super::flag::Flag;
use super::people::People;
use super::recorded_context::RecordedContext;
use super::version::Rules;
use super::{CHILD_NEWS, ChildNews, RunInput, TRANSCRIPT, TranscriptPage};
use crate::context::{Caps, ParentCall};
use crate::events::{HOOK_KIND, Hook, Origin, Phase, Stored};
use crate::model::{Ledger, Message, Usage};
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
}

#[derive(Default)]
pub(super) struct RunState {
    /// Absent until the worker has supplied it.
    pub policy: Option<RunPolicy>,
    pub labels: Labels,
    pub caps: Caps,
    pub turn: u32,
    pub ledger: Ledger,
    /// The finished run whose conversation comes before the ledger's.
    pub continues: Option<String>,
    pub results: Arc<Vec<ToolResult>>,
    pub last_batch: usize,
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

impl RunState {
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
        let state = ctx.state(RunState {
            labels: input.labels.clone(),
            continues: input.continues.clone(),
            ledger,
            ..RunState::default()
        });
        let tag = format!("{:012x}", ctx.random_u64() >> 16);
        Self {
            ctx: ctx.shielded(),
            input,
            rules,
            state,
            cut: Flag::default(),
            abort: Flag::default(),
            tag,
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

    pub fn answer_transcript_queries(&self) {
        let state = self.state.clone();
        self.ctx.on_query(TRANSCRIPT, move |(from, most_bytes)| {
            let (all, continues) =
                state.read(|state| (state.ledger.messages(), state.continues.clone()));
            let (messages, next) = page_of(&all, from, most_bytes);
            TranscriptPage { continues, messages, next }
        });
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
        self.or_abort(self.ctx.publish(Name::new(HOOK_KIND), &Stored { origin, call: None, hook }));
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

/// Pages by part, since the results of one batch can be too long for one answer.
fn page_of(
    all: &[Message],
    (first, first_part): (usize, usize),
    most_bytes: u64,
) -> (Vec<Message>, Option<(usize, usize)>) {
    let (mut page, mut bytes) = (Vec::<Message>::new(), 0);
    for (index, message) in all.iter().enumerate().skip(first) {
        let skipped = if index == first { first_part } else { 0 };
        for (place, part) in message.parts.iter().enumerate().skip(skipped) {
            bytes += serde_json::to_vec(part).map_or(0, |json| json.len() as u64);
            match page.last_mut() {
                Some(_) if bytes > most_bytes => return (page, Some((index, place))),
                Some(piece) if place > skipped => piece.parts.push(part.clone()),
                _ => page.push(Message {
                    role: message.role,
                    parts: vec![part.clone()],
                    meta: message.meta.clone(),
                }),
            }
        }
    }
    (page, None)
}
