//! The user and the operator: they take the turns, answer what the agent asks, and delete.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cairnflow_engine::time::{minutes, seconds};
use cairnflow_runtime::events::Hook;
use cairnflow_runtime::model::{Message, Role};
use cairnflow_runtime::{
    Await, Cursor, Decision, Error, ErrorKind, Resolution, RunError, RunOutcome, Runtime, Stop,
};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::agent::AGENT;
use super::checks::{self, FIRST_TURN_ELSEWHERE};
use super::outside::Outside;
use super::process::Process;
use super::script::{Change, Trouble, deal};
use super::words::{self, Task};
use super::{Defect, LongSession};
use crate::ledger::require;
use crate::{Dice, Report};

const SESSION: &str = "long";
const OTHER_SESSION: &str = "other";
const PERSON: &str = "user:ada";

pub struct Driver {
    session: LongSession,
    dice: Dice,
    outside: Arc<Mutex<Outside>>,
    process: Process,
    /// The runs of each answered turn that has not been deleted: its first, and any retries.
    runs: BTreeMap<u64, Vec<String>>,
    deleted: BTreeSet<u64>,
}

impl Driver {
    pub async fn open(session: LongSession) -> Result<Self, String> {
        let outside = Arc::new(Mutex::new(Outside::new(session.seed, session.defect)));
        let mut process = Process::start(session.seed, outside.clone()).await?;
        process.call(async |runtime| runtime.create_session(SESSION).await).await?;
        let dice = Dice::new(&[session.seed]);
        Ok(Self {
            session,
            dice,
            outside,
            process,
            runs: BTreeMap::new(),
            deleted: BTreeSet::new(),
        })
    }

    pub async fn run(mut self) -> Result<Report, String> {
        let mut round = Vec::new();
        for turn in 1..=self.session.turns {
            if round.is_empty() {
                round = deal(&mut self.dice, self.session.round);
            }
            let (task, trouble) = round.pop().unwrap();
            let outcome = self.play(turn, task, trouble).await;
            outcome.map_err(|fault| format!("turn {turn} ({task:?}, {trouble:?}): {fault}"))?;
        }
        self.check_transcript().await?;
        self.compact().await?;
        self.process.shut_down().await?;
        let runs = checks::all_runs_replay(&self.process.link.disk, self.session.defect)?;

        let outside = self.outside.lock();
        let mut report = outside.report.clone();
        report.note("runs replayed", runs);
        let dialect = outside.provider.dialect;
        report.note(format!("window in tokens ({dialect:?})"), outside.provider.window_tokens);
        checks::most_requests_extend(&report)?;
        Ok(report)
    }

    fn count(&self, what: impl Into<String>) {
        self.outside.lock().count(what);
    }

    fn has(&self, defect: Defect) -> bool {
        self.session.defect == Some(defect)
    }

    async fn play(&mut self, turn: u64, task: Task, trouble: Trouble) -> Result<(), String> {
        sleep(seconds(self.dice.below(20))).await;
        self.arrange(turn, trouble).await?;
        let is_sampled = trouble != Trouble::None || self.dice.one_in(20);
        self.outside.lock().sampled = is_sampled.then(Vec::new);

        let prompt_bytes = match task {
            Task::TooLong => {
                self.outside.lock().provider.window_bytes() * self.dice.pick(&[11, 30]) / 10
            }
            _ => self.dice.below(400),
        };
        let change = match trouble {
            Trouble::DeployWhileApprovalWaits(change) => Some(change),
            _ => None,
        };
        let prompt = words::prompt(turn, task, prompt_bytes);
        let (runs, outcome) = self.take_turn(SESSION, turn, &prompt, change).await?;
        self.judge(turn, task, outcome)?;
        self.compare_records(&runs).await?;
        self.count_edits(&runs).await?;
        if task != Task::TooLong {
            self.runs.insert(turn, runs);
        }
        Ok(())
    }

    async fn arrange(&mut self, turn: u64, trouble: Trouble) -> Result<(), String> {
        match trouble {
            Trouble::None | Trouble::DeployWhileApprovalWaits(_) => {}
            Trouble::Kill(moment) => _ = self.outside.lock().kills_at.insert(moment),
            Trouble::PowerCut => self.process.plan_power_cut(40),
            Trouble::ShortOutage(moment) => {
                let length = seconds(1 + self.dice.below(480));
                self.outside.lock().outages_at.insert(moment, length);
            }
            Trouble::LongOutage(moment) => {
                let length = minutes(12 + self.dice.below(30));
                self.outside.lock().outages_at.insert(moment, length);
            }
            Trouble::Deploy(change) => self.process.deploy(change).await?,
            Trouble::DeleteEarlierTurn => self.delete_earlier_turn().await?,
            Trouble::DeleteElsewhere => self.delete_elsewhere(FIRST_TURN_ELSEWHERE + turn).await?,
            Trouble::Compact => self.compact().await?,
        }
        Ok(())
    }

    /// Sees a turn through to its end, and returns its runs with the last one's outcome.
    async fn take_turn(
        &mut self,
        session: &str,
        turn: u64,
        prompt: &str,
        mut change: Option<Change>,
    ) -> Result<(Vec<String>, Result<RunOutcome, RunError>), String> {
        let mut id = format!("turn-{turn}");
        let continues = !self.has(Defect::ForgottenPast);
        let start = async |runtime: &Runtime| {
            let start = runtime.agent(AGENT).start(session, prompt).id(&id);
            if continues { start.continue_session().await } else { start.await }
        };
        self.process.call(start).await?;
        let mut runs = vec![id.clone()];
        loop {
            let next_stop = async |runtime: &Runtime| match runtime.attach(&id).next_stop().await {
                Err(Error::Failed(error)) => Ok(Err(*error)),
                stop => stop.map(Ok),
            };
            match self.process.call(next_stop).await? {
                Ok(Stop::Finished(outcome)) => return Ok((runs, Ok(outcome))),
                Ok(Stop::Awaiting(pending)) => match change.take() {
                    Some(change) => {
                        self.count("changes while an approval waits");
                        self.process.deploy(change).await?;
                    }
                    None => self.answer(&id, &pending[0].request).await?,
                },
                Ok(stop) => return Err(format!("the run is stuck: {stop:?}")),
                Err(error) if error.retryable => {
                    id = self.retry_after_outage(&id, &error).await?;
                    runs.push(id.clone());
                }
                Err(error) => return Ok((runs, Err(error))),
            }
        }
    }

    async fn answer(&mut self, id: &str, request: &Await) -> Result<(), String> {
        match request {
            Await::Confirmation(asked) => {
                let is_new = self.outside.lock().approved_calls.insert(asked.tool_call_id.clone());
                require!(is_new, "approval of {} was asked for again", asked.tool_call_id);
                let approve = async |runtime: &Runtime| {
                    let run = runtime.attach(id);
                    run.provide_confirmation(&asked.id, Decision::approve(PERSON)).await
                };
                self.process.call(approve).await
            }
            Await::UnknownOutcome(asked) => {
                self.count("unknown outcomes resolved by a person");
                let key = asked.idempotency_key.as_ref().ok_or("an unknown outcome has no key")?;
                let resolution = if self.outside.lock().has_paid(key) {
                    Resolution::happened(PERSON)
                } else {
                    Resolution::did_not_happen(PERSON)
                };
                let resolve = async |runtime: &Runtime| {
                    runtime.attach(id).provide_resolution(&asked.id, resolution.clone()).await
                };
                self.process.call(resolve).await
            }
            other => Err(format!("the run asks for {other:?}")),
        }
    }

    async fn retry_after_outage(&mut self, id: &str, error: &RunError) -> Result<String, String> {
        let (began, ends) = self.outside.lock().outage;
        // The failed attempt in which the outage began counts against the ten minutes.
        let has_lasted = Instant::now().min(ends) - began >= minutes(10) - seconds(1);
        require!(has_lasted, "the run failed before an outage had lasted ten minutes: {error:?}");
        sleep_until(ends).await;
        self.count("retries");
        Ok(self.process.call(async |runtime| runtime.retry(id).await).await?.run_id)
    }

    fn judge(
        &self,
        turn: u64,
        task: Task,
        outcome: Result<RunOutcome, RunError>,
    ) -> Result<(), String> {
        let mut outside = self.outside.lock();
        if task == Task::TooLong {
            let overflowed =
                outcome.as_ref().is_err_and(|it| it.kind == ErrorKind::ContextOverflow);
            require!(overflowed, "a prompt that cannot fit gave {outcome:?}");
            outside.banned.insert(turn, "was refused");
            outside.count("turns refused as too long");
            return Ok(());
        }
        require!(is_answer_to(turn, &outcome), "the prompt was not answered: {outcome:?}");
        if let Task::Pay { .. } = task {
            require!(outside.payments.values().any(|paid| *paid == turn), "a payment was lost");
        }
        outside.past.insert(turn);
        outside.count("turns answered");
        Ok(())
    }

    async fn compare_records(&mut self, runs: &[String]) -> Result<(), String> {
        let Some(received) = self.outside.lock().sampled.take() else { return Ok(()) };
        let read_records = async |runtime: &Runtime| {
            let mut records = Vec::new();
            for id in runs {
                for request in runtime.model_requests(id).await? {
                    records.push(runtime.model_request(id, request.number).await?);
                }
            }
            Ok(records)
        };
        checks::records_match(&self.process.call(read_records).await?, &received)?;
        self.outside
            .lock()
            .report
            .note("requests compared with their record", received.len() as u64);
        Ok(())
    }

    async fn count_edits(&mut self, runs: &[String]) -> Result<(), String> {
        for id in runs {
            let read_hooks = async |runtime: &Runtime| {
                runtime.attach(id).hooks(Cursor::START).await?.try_collect::<Vec<_>>().await
            };
            for event in self.process.call(read_hooks).await? {
                let Hook::ContextEdited(edit) = event.hook else { continue };
                self.count(format!("edits for {:?}", edit.reason));
                if edit.dropped_messages > 0 {
                    self.count("edits that drop messages unsummarised");
                }
            }
        }
        Ok(())
    }

    /// Deletes the newest turn, a recent one, or any.
    async fn delete_earlier_turn(&mut self) -> Result<(), String> {
        // Deleting a conversation's only turn would bring back the one before it.
        if self.outside.lock().past.len() < 2 {
            return Ok(());
        }
        let reach = self.dice.pick(&[1, 30, 200, u64::MAX, u64::MAX]).min(self.runs.len() as u64);
        let turns_back = self.dice.below(reach) as usize;
        let turn = *self.runs.keys().nth_back(turns_back).unwrap();
        let runs = self.runs.remove(&turn).unwrap();
        if self.dice.one_in(3) {
            self.process.plan_power_cut(10);
        }
        if !self.has(Defect::SkippedDeletion) {
            for id in &runs {
                self.delete_run(id).await?;
            }
        }
        self.note_deletion(turn, "deletions in the session");
        let mut outside = self.outside.lock();
        if turns_back == 0 {
            outside.past.remove(&turn);
        } else {
            outside.past.retain(|later| *later > turn);
        }
        Ok(())
    }

    async fn delete_run(&mut self, id: &str) -> Result<(), String> {
        let delete = async |runtime: &Runtime| match runtime.delete_run(id).await {
            // The call before a kill has done it.
            Err(Error::RunNotFound(_)) => Ok(()),
            outcome => outcome,
        };
        self.process.call(delete).await
    }

    async fn delete_elsewhere(&mut self, turn: u64) -> Result<(), String> {
        self.process.call(async |runtime| runtime.create_session(OTHER_SESSION).await).await?;
        let prompt = words::prompt(turn, Task::Chat, 0);
        let (_, outcome) = self.take_turn(OTHER_SESSION, turn, &prompt, None).await?;
        require!(is_answer_to(turn, &outcome), "another session got no answer: {outcome:?}");
        self.process.call(async |runtime| runtime.delete_session(OTHER_SESSION).await).await?;
        self.note_deletion(turn, "deletions of another session");
        Ok(())
    }

    fn note_deletion(&mut self, turn: u64, kind: &str) {
        self.deleted.insert(turn);
        self.outside.lock().banned.insert(turn, "was deleted");
        self.count(kind);
    }

    async fn compact(&mut self) -> Result<(), String> {
        if self.dice.one_in(3) {
            self.process.plan_power_cut(30);
        }
        if !self.has(Defect::SkippedCompaction) {
            self.process.call(async |runtime| runtime.compact().await).await?;
        }
        // The files cannot be read if the power goes meanwhile.
        self.process.link.disk.plan(|_, _| None);
        self.count("compactions");
        checks::no_file_mentions(&self.process.link.disk, &self.deleted)
    }

    /// No edit has touched the transcript: it has the answer of each turn, once and in order.
    async fn check_transcript(&mut self) -> Result<(), String> {
        let Some(id) = self.runs.values().flatten().last() else { return Ok(()) };
        let read = async |runtime: &Runtime| runtime.attach(id).transcript().await;
        let transcript = self.process.call(read).await?;
        let of_model = transcript.iter().filter(|message| message.role == Role::Assistant);
        let said: String = of_model.map(Message::text).collect();
        let is_whole = words::marked_turns(&said).eq(self.outside.lock().past.iter().copied());
        require!(is_whole, "the transcript does not have each answer once");
        Ok(())
    }
}

fn is_answer_to(turn: u64, outcome: &Result<RunOutcome, RunError>) -> bool {
    let text = outcome.as_ref().ok().and_then(RunOutcome::text);
    text.is_some_and(|text| text.ends_with(&words::answer(turn)))
}
