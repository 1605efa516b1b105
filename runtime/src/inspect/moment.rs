use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::client::RunRef;
use cairnflow_engine::history::{Command, Entry, Event, History, OpId};
use cairnflow_engine::workflow::Machine;
use cairnflow_engine::{self as engine, Cursor, ParkReason, Payload, Query, Timestamp};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::requests::{RecordedRun, record_in};
use super::{RunSummary, SentRequest, TimelineItem, timeline};
use crate::agent_loop::{
    EDITS, PartReader, PlanRequest, TRANSCRIPT, WAITS, plan_activity, workflows,
};
use crate::awaits::Await;
use crate::client::RuntimeClient;
use crate::context::Caps;
use crate::error::{Error, Result};
use crate::events::{Hook, Phase};
use crate::model::{Message, Usage, is_placeholder};
use crate::outcome::Limit;
use crate::planner::{PlanView, Reminder};
use crate::prompt::PromptRef;
use crate::store::RunStatus;
use crate::worker::{Reach, Successor};

/// How a run stood after one of its steps. Of a plain workflow it has no phase, transcript or planner.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Moment {
    /// The step, counted as forks and mismatches count them.
    pub step: u64,
    /// How many steps the run has taken by now.
    pub steps: u64,
    /// The latest step up to this one at which the run can be forked.
    pub fork_step: u64,
    /// The event that the step answered, in words.
    pub event: String,
    /// The last position in the log that the moment includes.
    #[schemars(with = "String")]
    pub cursor: Cursor,
    /// When that was recorded.
    #[schemars(with = "u64")]
    pub at: Timestamp,
    /// The run, as it was.
    pub run: RunSummary,
    /// Its phase.
    pub phase: Option<Phase>,
    /// The conversation, with that of any runs that this one continues.
    pub transcript: Vec<Message>,
    /// What the model had streamed of its next message.
    pub draft: String,
    /// The work that was under way, and what else the run waited for.
    pub pending: Vec<TimelineItem>,
    /// What it had asked people, and they had not answered.
    pub awaits: Vec<Await>,
    /// What its latest planner call was given.
    pub planner: Option<PlannerView>,
    /// The latest request that the call had sent to a model, unless the run is of loop version 1.
    #[serde(default)]
    pub request: Option<SentRequest>,
    /// The tokens that it had spent, in failed attempts too.
    pub usage: Usage,
}

/// What a planner call was given. [`Moment::request`] has what it sent to its model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PlannerView {
    /// Which planner call of the run it was, from 1.
    pub turn: u32,
    /// The step that began it.
    pub step: u64,
    /// It saw this many messages, from the start of the transcript.
    pub message_count: usize,
    /// The reminders that were due.
    pub reminders: Vec<Reminder>,
    /// The prompts that it rendered.
    pub prompt_refs: Vec<PromptRef>,
    /// The run's caps.
    pub caps: Caps,
    /// The limit that had been hit, if it had to give a final answer.
    pub finalizing: Option<Limit>,
}

impl RuntimeClient {
    /// How a run stood after `step`, or stands now. It replays the run, and runs none of your code.
    pub async fn moment(&self, run_id: &str, step: Option<u64>) -> Result<Moment> {
        let (engine, run) = (self.engine().backend(), RunRef::latest(run_id));
        let (history, steps) = match step {
            Some(step) => engine.history_until(&run, step).await?,
            None => {
                let history = engine.history(&run).await?;
                let steps = history.steps();
                (history, steps)
            }
        };
        let replaying = tokio::task::spawn_blocking(move || Moment::of(history, steps));
        let (mut moment, own) =
            replaying.await.map_err(|error| engine::Error::Internal(error.to_string()))??;
        let Some(own) = own else { return Ok(moment) };
        let successor = Successor::of(&own.info, own.continues.as_deref(), &own.part.notes);
        let earlier = self.conversations().before(self.engine(), successor, Reach::Whole).await?;
        if let Some(planner) = &mut moment.planner {
            planner.message_count += earlier.messages.len();
        }
        moment.transcript.splice(0..0, earlier.messages.iter().cloned());
        let turn = moment.planner.as_ref().map(|planner| planner.turn);
        if own.records.last().is_some_and(|(_, record)| Some(record.turn) == turn) {
            let number = own.records.len();
            moment.request = Some(self.rebuild_request(&own, number).await?);
        }
        Ok(moment)
    }
}

impl Moment {
    /// The moment at the end of `history`, and the run's own part if it is an agent's.
    fn of(history: History, steps: u64) -> Result<(Self, Option<RecordedRun>)> {
        let (step, mut own) = (history.steps(), None);
        let mut events = history.current().iter().filter_map(|item| match &item.entry {
            Entry::Event(event) => Some(event),
            _ => None,
        });
        let last = &history.entries()[history.entries().len() - 1];
        let mut moment = Self {
            step,
            steps,
            fork_step: history.latest_fork_point(),
            event: events
                .nth(step.saturating_sub(1) as usize)
                .map(ToString::to_string)
                .unwrap_or_default(),
            cursor: last.published().last().map_or(last.cursor, |(cursor, _)| cursor),
            at: last.at,
            run: RunSummary::of(history.describe().info),
            phase: None,
            transcript: Vec::new(),
            draft: String::new(),
            pending: timeline(&history)
                .into_iter()
                .filter(|item| item.ended_at.is_none())
                .collect(),
            awaits: Vec::new(),
            planner: None,
            request: None,
            usage: Usage::default(),
        };
        if let Some(agent) = moment.run.agent_id.clone().filter(|_| step > 0) {
            let plan_op = moment.read_events(&history, &agent);
            own = Some(moment.replay(&history, plan_op)?);
        }
        // A run that is stopped from outside publishes no end.
        let last_phase = match moment.run.status {
            RunStatus::Failed => Some(Phase::Failed),
            RunStatus::Canceled => Some(Phase::Canceled),
            _ => None,
        };
        if last_phase.is_some() && moment.phase.is_some() {
            (moment.phase, moment.draft) = (last_phase, String::new());
        }
        Ok((moment, own))
    }

    /// Returns the operation of the latest planner call.
    fn read_events(&mut self, history: &History, agent: &str) -> Option<OpId> {
        let (plan, mut step, mut plan_op) = (plan_activity(agent), 0, None);
        for item in history.current() {
            item.published()
                .filter_map(|(_, event)| Hook::from_published(event))
                .for_each(|hook| self.note(hook));
            let Entry::Decision(decision) = &item.entry else { continue };
            step += 1;
            for command in &decision.commands {
                if let Command::ScheduleActivity(request) = command
                    && request.name == plan.name()
                    && let Ok(PlanRequest { run, turn, finalizing, .. }) = request.input.decode()
                {
                    let (reminders, prompt_refs) = (Vec::new(), Vec::new());
                    self.planner = Some(PlannerView {
                        turn,
                        step,
                        message_count: 0,
                        reminders,
                        prompt_refs,
                        caps: run.caps,
                        finalizing,
                    });
                    plan_op = Some(request.op);
                }
            }
        }
        plan_op
    }

    fn note(&mut self, hook: Hook) {
        match hook {
            Hook::RunPhaseChanged { phase } => self.phase = Some(phase),
            Hook::RunCompleted(progress) => self.phase = Some(progress.phase),
            Hook::AssistantMessage { text } => self.draft += &text,
            Hook::AttemptReset { .. }
            | Hook::MemoryAppended { .. }
            | Hook::ToolCallScheduled(_) => self.draft.clear(),
            Hook::Usage(usage) => self.usage.add(&usage),
            Hook::PromptRendered(prompt) => {
                let reference = PromptRef { prompt_id: prompt.prompt_id, version: prompt.version };
                if let Some(planner) =
                    self.planner.as_mut().filter(|it| !it.prompt_refs.contains(&reference))
                {
                    planner.prompt_refs.push(reference);
                }
            }
            _ => {}
        }
    }

    fn replay(&mut self, history: &History, plan_op: Option<OpId>) -> Result<RecordedRun> {
        let restored = engine::inspect::restore(history, &workflows(), |machine| {
            if let Some(planner) =
                self.planner.as_mut().filter(|planner| planner.step == machine.steps())
                && let Some(view) = plan_op.and_then(|op| view_of(machine, op))
            {
                (planner.message_count, planner.reminders) =
                    (view.messages.len(), view.reminders.clone());
            }
        });
        let unreplayable =
            |reason: ParkReason| Error::from(engine::Error::parked(&self.run.run_id, reason));
        let mut machine = restored.map_err(unreplayable)?;
        if !self.run.status.is_finished() {
            self.awaits = ask(&mut machine, WAITS, &())?.awaits;
        }
        let page_bytes = match history.current().first().map(|item| &item.entry) {
            Some(Entry::Event(Event::Started(beginning))) => {
                beginning.limits.most_payload_bytes() / 2
            }
            _ => 0,
        };
        let mut reader = PartReader::default();
        while let Some(place) = reader.next_page() {
            reader.add(ask(&mut machine, TRANSCRIPT, &(place, page_bytes))?);
        }
        let (part, continues) = reader.finish();
        self.transcript = part.messages.to_vec();
        self.transcript
            .iter_mut()
            .for_each(|message| message.parts.retain(|part| !is_placeholder(part)));
        self.transcript.retain(|message| !message.parts.is_empty());

        let mut records = Vec::new();
        for item in history.current() {
            records.extend(item.published().filter_map(|(_, it)| Some((item.at, record_in(it)?))));
        }
        // The last two are compared, and asking the run for their edits would replay all of it.
        let mut edits = BTreeMap::new();
        for (_, record) in records.iter().rev().take(2) {
            edits.insert(record.own.2, ask(&mut machine, EDITS, &record.own.2)?);
        }
        Ok(RecordedRun { info: history.describe().info, continues, part, records, edits })
    }
}

fn view_of(machine: &Machine, op: OpId) -> Option<Arc<PlanView>> {
    machine.activity_input(op)?.1?.into_value()
}

fn ask<I: Serialize, O: DeserializeOwned>(
    machine: &mut Machine,
    query: Query<I, O>,
    input: &I,
) -> Result<O> {
    Ok(machine.query(query.name(), &Payload::encode(input)?)?.decode()?)
}
