use std::collections::BTreeMap;

use cairnflow_engine::Timestamp;
use cairnflow_engine::history::{
    ActivityRequest, Command, Entry, Event, History, Note, OpId, Outcome,
};

use super::{TimelineAttempt, TimelineItem, WorkKind, WorkStatus};
use crate::agent_loop::{ANSWER, PlanRequest, STOPPED_BY_CANCEL, ToolRequest, plan_activity};
use crate::awaits::{Answer, Await};
use crate::events::{Hook, ToolEnd};
use crate::names::AGENT_LABEL;
use crate::template::truncate;

const LONGEST_DETAIL_CHARS: usize = 200;

/// What a run has spent its time on since its workflow function last began, by time of beginning.
pub fn timeline(history: &History) -> Vec<TimelineItem> {
    let agent = history.opening().options.labels().get(AGENT_LABEL).map(String::as_str);
    let mut builder = Builder { agent, ..Builder::default() };
    for item in history.current() {
        builder.now = item.at;
        match &item.entry {
            Entry::Event(event) => builder.event(event),
            Entry::Decision(decision) => {
                builder.step += 1;
                decision.commands.iter().for_each(|command| builder.command(command));
            }
            Entry::Note(note) => builder.note(note),
            _ => builder.end_all(|_| true),
        }
    }
    builder.items
}

/// What later entries call an item by.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Op(OpId),
    Call(String),
    Await(String),
    /// A planner call between two of its attempts.
    Turn,
    Pause,
    Parked,
}

#[derive(Default)]
struct Builder<'a> {
    agent: Option<&'a str>,
    items: Vec<TimelineItem>,
    open: BTreeMap<Key, usize>,
    /// The await of each call that needs a confirmation.
    gates: BTreeMap<String, String>,
    /// The latest planner call, and its item.
    turn: Option<(u32, usize)>,
    step: u64,
    now: Timestamp,
}

impl Builder<'_> {
    fn begin(&mut self, key: Key, kind: WorkKind, name: impl Into<String>, detail: &str) {
        self.end(&key, WorkStatus::Canceled, None);
        self.open.insert(key, self.items.len());
        self.items.push(TimelineItem {
            kind,
            name: name.into(),
            detail: truncate(detail, LONGEST_DETAIL_CHARS),
            status: WorkStatus::Running,
            step: self.step,
            started_at: self.now,
            ended_at: None,
            attempts: Vec::new(),
            error: None,
            usage: None,
            child_run_id: None,
        });
    }

    fn item(&mut self, key: &Key) -> Option<&mut TimelineItem> {
        self.items.get_mut(*self.open.get(key)?)
    }

    fn end(&mut self, key: &Key, status: WorkStatus, error: Option<&str>) {
        self.end_attempt(key, None);
        if let Some(item) = self.open.remove(key).and_then(|place| self.items.get_mut(place)) {
            (item.status, item.ended_at) = (status, Some(self.now));
            item.error = error.map(|error| truncate(error, LONGEST_DETAIL_CHARS * 5));
        }
    }

    fn end_attempt(&mut self, key: &Key, error: Option<&str>) {
        let now = self.now;
        if let Some(attempt) = self
            .item(key)
            .and_then(|item| item.attempts.last_mut())
            .filter(|it| it.ended_at.is_none())
        {
            (attempt.ended_at, attempt.error) =
                (Some(now), error.map(|error| truncate(error, LONGEST_DETAIL_CHARS)));
        }
    }

    fn end_all(&mut self, is_meant: impl Fn(&Key) -> bool) {
        for key in self.open.keys().filter(|key| is_meant(key)).cloned().collect::<Vec<_>>() {
            self.end(&key, WorkStatus::Canceled, None);
        }
    }

    fn end_op(&mut self, op: OpId, outcome: &Outcome) {
        match outcome.as_ref().err() {
            None => self.end(&Key::Op(op), WorkStatus::Completed, None),
            Some(failure) if failure.is_canceled() => {
                self.end(&Key::Op(op), WorkStatus::Canceled, None)
            }
            Some(failure) => self.end(&Key::Op(op), WorkStatus::Failed, Some(&failure.to_string())),
        }
    }

    fn event(&mut self, event: &Event) {
        match event {
            Event::ActivityEnded { op, outcome } | Event::ChildEnded { op, outcome } => {
                self.end_op(*op, outcome)
            }
            // A fork does again what was open, so the original's time is not its own.
            Event::Forked { .. } => {
                for &place in self.open.values() {
                    self.items[place].started_at = self.now;
                }
            }
            Event::TimerFired { op } => self.end(&Key::Op(*op), WorkStatus::Completed, None),
            Event::ChildStarted { op, run_id, .. } => self
                .item(&Key::Op(*op))
                .into_iter()
                .for_each(|item| item.child_run_id = Some(run_id.to_string())),
            Event::Signal(message) | Event::Update { message, .. } if self.agent.is_none() => {
                self.begin(
                    Key::Pause,
                    WorkKind::Message,
                    &*message.name,
                    message.payload.as_json(),
                );
                self.item(&Key::Pause).into_iter().for_each(|item| item.step += 1);
                self.end(&Key::Pause, WorkStatus::Completed, None);
            }
            Event::Update { message, .. } if message.name == ANSWER.name() => {
                if let Ok((id, answer)) = message.payload.decode::<(String, Answer)>() {
                    self.answered(id, &answer);
                }
            }
            _ => {}
        }
    }

    fn answered(&mut self, id: String, answer: &Answer) {
        let (kind, is_denied) = match answer {
            Answer::Confirmation(decision) => ("confirmation", !decision.approved),
            Answer::Clarification(_) => ("clarification", false),
            Answer::Questions(_) => ("questions", false),
            Answer::ExternalTools(_) => ("external tools", false),
            Answer::Resolution(_) => ("unknown outcome", false),
        };
        // An answer without an id is for the only await of its kind.
        let is_meant = |key: &Key, place: usize| matches!(key, Key::Await(known) if *known == id || (id.is_empty() && self.items[place].name == kind));
        if let Some(key) =
            self.open.iter().find(|(key, place)| is_meant(key, **place)).map(|(key, _)| key.clone())
        {
            self.end(
                &key,
                if is_denied { WorkStatus::Denied } else { WorkStatus::Completed },
                None,
            );
        }
    }

    fn command(&mut self, command: &Command) {
        match command {
            Command::ScheduleActivity(request) => self.activity(request),
            Command::Publish(event) => {
                Hook::from_published(event).into_iter().for_each(|hook| self.hook(hook))
            }
            // An agent's timers are its budget, and its children are tool calls.
            _ if self.agent.is_some() => {}
            Command::StartTimer { op, fire_at } => {
                self.begin(Key::Op(*op), WorkKind::Timer, "timer", &format!("until {fire_at}"))
            }
            Command::StartChild(child) => self.begin(
                Key::Op(child.op),
                WorkKind::Child,
                &*child.workflow,
                child.input.as_json(),
            ),
            Command::Cancel { op }
                if self.item(&Key::Op(*op)).is_some_and(|item| item.kind == WorkKind::Timer) =>
            {
                self.end(&Key::Op(*op), WorkStatus::Canceled, None)
            }
            _ => {}
        }
    }

    fn activity(&mut self, ActivityRequest { op, name, input, .. }: &ActivityRequest) {
        let Some(agent) = self.agent else {
            return self.begin(Key::Op(*op), WorkKind::Activity, &**name, input.as_json());
        };
        if *name == plan_activity(agent).name() {
            let turn = input.decode::<PlanRequest>().map_or(0, |request| request.turn);
            if let Some((_, place)) = self.turn.filter(|(latest, _)| *latest == turn) {
                self.reopen_turn();
                self.open.remove(&Key::Turn);
                self.open.insert(Key::Op(*op), place);
                return;
            }
            self.turn = Some((turn, self.items.len()));
            return self.begin(Key::Op(*op), WorkKind::Planner, format!("turn {turn}"), "");
        }
        match input
            .decode::<ToolRequest>()
            .ok()
            .and_then(|call| self.open.get(&Key::Call(call.tool_call_id)).copied())
        {
            Some(place) => drop(self.open.insert(Key::Op(*op), place)),
            None => self.begin(
                Key::Op(*op),
                WorkKind::Activity,
                name.rsplit([':', '.']).next().unwrap_or(name),
                "",
            ),
        }
    }

    /// The activities of one planner call are its attempts, and the call is open between them too.
    fn reopen_turn(&mut self) {
        let Some((_, place)) = self.turn else { return };
        let item = &mut self.items[place];
        if let (Some(error), Some(attempt)) = (item.error.take(), item.attempts.last_mut()) {
            attempt.error = Some(truncate(&error, LONGEST_DETAIL_CHARS));
        }
        item.status = WorkStatus::Running;
        item.ended_at = None;
        self.open.insert(Key::Turn, place);
    }

    fn hook(&mut self, hook: Hook) {
        match hook {
            Hook::ToolCallScheduled(call) => {
                let detail = call.display_hint.unwrap_or_else(|| call.payload.to_string());
                self.begin(Key::Call(call.tool_call_id), WorkKind::Tool, call.tool_name, &detail);
            }
            Hook::ChildRunLinked(link) => self
                .item(&Key::Call(link.tool_call_id))
                .into_iter()
                .for_each(|item| item.child_run_id = Some(link.child_run_id.clone())),
            Hook::ToolResultReceived(ToolEnd { tool_call_id, error, denied, .. }) => {
                let status = match &error {
                    _ if denied => WorkStatus::Denied,
                    Some(error) if error == STOPPED_BY_CANCEL => WorkStatus::Canceled,
                    Some(_) => WorkStatus::Failed,
                    None => WorkStatus::Completed,
                };
                self.end(&Key::Call(tool_call_id), status, error.as_deref());
            }
            Hook::AwaitConfirmation(request) => {
                // A fork asks again, under another id.
                if let Some(earlier) =
                    self.gates.insert(request.tool_call_id.clone(), request.id.clone())
                {
                    self.end(&Key::Await(earlier), WorkStatus::Canceled, None);
                }
                self.wait(Await::Confirmation(request))
            }
            Hook::AwaitClarification(request) => self.wait(Await::Clarification(request)),
            Hook::AwaitQuestions(request) => self.wait(Await::Questions(request)),
            Hook::AwaitExternalTools(request) => self.wait(Await::ExternalTools(request)),
            Hook::AwaitUnknownOutcome(request) => self.wait(Await::UnknownOutcome(*request)),
            Hook::RetryScheduled(_) => self.reopen_turn(),
            Hook::ContextEdited(edit) => {
                if let Some(item) = self.turn.and_then(|(_, place)| self.items.get_mut(place)) {
                    item.detail = format!(
                        "the conversation was edited from {} to {} bytes",
                        edit.bytes_before, edit.bytes_after
                    );
                }
            }
            Hook::RunPaused { reason, by }
                if !(reason.starts_with("await_") && by.requested_by.is_empty()) =>
            {
                self.begin(Key::Pause, WorkKind::Wait, "pause", &reason)
            }
            Hook::RunResumed { .. } => self.end(&Key::Pause, WorkStatus::Completed, None),
            // No await outlasts its turn.
            Hook::RunPhaseChanged { .. } => {
                self.end_all(|key| matches!(key, Key::Await(_) | Key::Turn))
            }
            _ => {}
        }
    }

    fn wait(&mut self, request: Await) {
        let name = match &request {
            Await::Confirmation(_) => "confirmation",
            Await::Clarification(_) => "clarification",
            Await::Questions(_) => "questions",
            Await::ExternalTools(_) => "external tools",
            Await::UnknownOutcome(_) => "unknown outcome",
        };
        self.begin(Key::Await(request.id().to_owned()), WorkKind::Wait, name, request.prompt());
    }

    fn park(&mut self, op: OpId) {
        self.item(&Key::Op(op)).into_iter().for_each(|item| item.status = WorkStatus::Parked);
    }

    fn note(&mut self, note: &Note) {
        let now = self.now;
        match note {
            Note::AttemptStarted { op, .. } => {
                let attempt = TimelineAttempt { started_at: now, ended_at: None, error: None };
                self.item(&Key::Op(*op))
                    .into_iter()
                    .for_each(|item| item.attempts.push(attempt.clone()));
            }
            Note::AttemptFailed { op, failure, retry_at } => {
                self.end_attempt(&Key::Op(*op), Some(&failure.to_string()));
                if retry_at.is_none() {
                    self.park(*op);
                }
            }
            Note::Quarantined { op } => self.park(*op),
            Note::ActivitiesUnparked => {
                self.open.values().for_each(|place| self.items[*place].status = WorkStatus::Running)
            }
            Note::AttemptLost { op, crashed: true } => {
                self.end_attempt(&Key::Op(*op), Some("cut off by a crash"))
            }
            Note::AttemptLost { op, .. } => {
                self.end_attempt(&Key::Op(*op), Some("cut off by a shutdown"))
            }
            Note::Published { op, event, .. } => {
                if let (Some(Hook::Usage(usage)), Some(item)) =
                    (Hook::from_published(event), self.item(&Key::Op(*op)))
                {
                    match &mut item.usage {
                        Some(sum) => sum.add(&usage),
                        None => item.usage = Some(usage),
                    }
                }
            }
            Note::Parked(reason) => {
                self.begin(Key::Parked, WorkKind::Parked, "parked", &reason.to_string())
            }
            Note::Unparked => self.end(&Key::Parked, WorkStatus::Completed, None),
            _ => {}
        }
    }
}
