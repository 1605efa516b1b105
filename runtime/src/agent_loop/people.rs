//! Awaits and manual pauses. Answers come as updates, so a wrong one is refused to its sender and
//! leaves no trace.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::sync::Arc;

use cairnflow_engine::Failure;

use super::flag::Flag;
use super::run::Run;
use super::{ANSWER, PAUSE, Pause, RESUME, WAITS, WAS_ANSWERED, Waits};
use crate::awaits::{Answer, Await, Requester, Resume};
use crate::error::Refusal;
use crate::events::Hook;
use crate::model::{Message, Role, check_order};
use crate::names::{PAUSED, RUNNING, STATE_LABEL};

#[derive(Default)]
pub(super) struct People {
    /// Unanswered awaits by id, each with its place in the order of asking.
    open: BTreeMap<String, (u64, Await, Flag)>,
    asked: u64,
    answers: BTreeMap<String, Arc<Answer>>,
    /// The reasons for which `run_paused` has been published since the last `run_resumed`.
    announced: BTreeSet<&'static str>,
    pause: Option<Pause>,
    is_held: bool,
    resume: Option<Resume>,
    added_messages: Vec<Message>,
    /// The last planner call has begun, so nothing is left that a pause could hold.
    pub is_too_late_to_pause: bool,
    /// A pause has taken effect since the last plan was made.
    pub has_held_plan: bool,
}

impl People {
    pub fn is_waiting(&self) -> bool {
        self.is_held || !self.open.is_empty()
    }

    /// The await that the answer is for, or `None` if it repeats one that was taken.
    fn check(&self, id: &str, answer: &Answer) -> Result<Option<String>, Failure> {
        let refuse = |kind: Refusal, reason| kind.because(format_args!("{id:?}: {reason}"));
        let unclear = "without an id, the run must have had exactly one await of that kind";
        let id = if id.is_empty() {
            self.only_await_for(answer).ok_or_else(|| refuse(Refusal::Invalid, unclear))?
        } else {
            id
        };
        if let Some(earlier) = self.answers.get(id) {
            let contrary = || {
                Refusal::AnsweredOtherwise
                    .because(format_args!("{id:?} has been answered otherwise"))
            };
            return if answer.repeats(earlier) { Ok(None) } else { Err(contrary()) };
        }
        let (_, request, _) = self
            .open
            .get(id)
            .ok_or_else(|| refuse(Refusal::AwaitNotFound, "the run has no such await"))?;
        let verdict = request
            .check(answer)
            .ok_or_else(|| refuse(Refusal::Invalid, "that await takes another kind of answer"))?;
        verdict.map(|()| Some(id.to_owned())).map_err(|reason| Refusal::Invalid.because(reason))
    }

    /// Answered ones count too, or a repeated approval would approve the next call unseen.
    fn only_await_for(&self, answer: &Answer) -> Option<&str> {
        let open = self.open.iter().filter(|(_, (_, request, _))| request.check(answer).is_some());
        let answered = self
            .answers
            .iter()
            .filter(|(_, earlier)| discriminant(&***earlier) == discriminant(answer));
        let mut ids = open.map(|(id, _)| id).chain(answered.map(|(id, _)| id));
        ids.next().filter(|_| ids.next().is_none()).map(String::as_str)
    }

    fn waits(&self) -> Waits {
        let mut open: Vec<_> = self.open.values().collect();
        open.sort_unstable_by_key(|(place, ..)| place);
        Waits {
            awaits: open.into_iter().map(|(_, request, _)| request.clone()).collect(),
            pause: self.pause.clone().filter(|_| self.is_held),
        }
    }
}

/// An await that has been announced.
#[derive(Clone)]
pub(super) struct Asked {
    id: String,
    answered: Flag,
}

impl Run {
    pub fn listen_to_people(self: &Arc<Self>) {
        let (ctx, state) = (&self.ctx, self.state.clone());
        ctx.on_query(WAITS, move |()| state.read(|state| state.people.waits()));
        let state = self.state.clone();
        ctx.on_query(WAS_ANSWERED, move |(id, answer)| {
            state.read(|state| matches!(state.people.check(&id, &answer), Ok(None)))
        });

        let (state, run) = (self.state.clone(), self.clone());
        let validate = move |(id, answer): &(String, Answer)| {
            state.read(|state| state.people.check(id, answer)).map(drop)
        };
        ctx.on_update(ANSWER, validate, move |(id, answer)| {
            std::future::ready(run.take_answer(&id, answer))
        });

        let (validating, run) = (self.clone(), self.clone());
        ctx.on_update(
            PAUSE,
            move |_| validating.check_pause(),
            move |pause| run.clone().take_pause(pause),
        );

        let (validating, run) = (self.clone(), self.clone());
        ctx.on_update(
            RESUME,
            move |resume| validating.check_resume(resume),
            move |resume| {
                run.take_resume(resume);
                std::future::ready(Ok(()))
            },
        );
    }

    fn take_answer(&self, id: &str, answer: Answer) -> Result<(), Failure> {
        self.state.update(|state| {
            let people = &mut state.people;
            if let Some((id, (.., answered))) =
                people.check(id, &answer)?.and_then(|id| people.open.remove_entry(&id))
            {
                people.answers.insert(id, Arc::new(answer));
                answered.raise();
            }
            Ok(())
        })
    }

    pub fn ask(&self, request: Await) -> Asked {
        let asked = Asked { id: request.id().to_owned(), answered: Flag::default() };
        self.emit(request.clone().into());
        self.state.update(|state| {
            state.people.asked += 1;
            state
                .people
                .open
                .insert(asked.id.clone(), (state.people.asked, request, asked.answered.clone()));
        });
        asked
    }

    /// Says that the run waits, once for each kind of await that is open.
    pub fn announce_pause(&self) {
        if self.state.read(|state| state.people.open.is_empty()) {
            return;
        }
        let (was_paused, reasons) = self.state.update(|state| {
            let People { open, announced, .. } = &mut state.people;
            let was_paused = !announced.is_empty();
            (
                was_paused,
                open.values()
                    .map(|(_, request, _)| request.pause_reason())
                    .filter(|reason| announced.insert(reason))
                    .collect::<BTreeSet<_>>(),
            )
        });
        if !was_paused && !reasons.is_empty() {
            self.set_label(STATE_LABEL, Some(PAUSED));
        }
        reasons.into_iter().for_each(|reason| {
            self.emit(Hook::RunPaused { reason: reason.to_owned(), by: Requester::default() })
        });
    }

    /// Says that the run goes on, if the last await has closed.
    pub fn announce_resume(&self) {
        let is_over = self.state.update(|state| {
            state.people.open.is_empty()
                && !std::mem::take(&mut state.people.announced).is_empty()
                && !state.people.is_held
        });
        if is_over {
            self.resumed(Resume::default());
        }
    }

    fn resumed(&self, Resume { by, notes, messages }: Resume) {
        if !self.abort.is_raised() {
            self.set_label(STATE_LABEL, Some(RUNNING));
            self.emit(Hook::RunResumed { notes, message_count: messages.len() as u32, by });
        }
    }

    /// Waits for the answer. If the run is cut short first, the await is withdrawn.
    pub async fn answer_to(&self, asked: &Asked) -> Option<Arc<Answer>> {
        self.ctx.race(asked.answered.raised(), self.cut.raised()).await;
        self.state.update(|state| {
            state.people.open.remove(&asked.id);
            state.people.answers.get(&asked.id).cloned()
        })
    }

    fn check_pause(&self) -> Result<(), Failure> {
        match self.state.read(|state| {
            state.policy.as_ref().map(|policy| policy.interrupts_allowed == Some(true))
        }) {
            Some(false) => Err(Refusal::InterruptsNotAllowed
                .because("the run's policy does not allow interrupts; set `interrupts_allowed`")),
            _ if self.cut.is_raised()
                || self.state.read(|state| state.people.is_too_late_to_pause) =>
            {
                Err(Refusal::Ending.because("the run is ending"))
            }
            _ => Ok(()),
        }
    }

    async fn take_pause(self: Arc<Self>, pause: Pause) -> Result<(), Failure> {
        self.ctx.wait_until(|| self.state.read(|state| state.policy.is_some())).await?;
        self.check_pause()?;
        self.state.update(|state| _ = state.people.pause.get_or_insert(pause));
        Ok(())
    }

    fn check_resume(&self, resume: &Resume) -> Result<(), Failure> {
        if self.state.read(|state| state.people.pause.is_none()) {
            return Err(Refusal::NotPaused
                .because("the run has not been paused by hand; an await ends with its answer"));
        }
        if resume.messages.iter().any(|message| message.role == Role::Assistant) {
            return Err(Refusal::Invalid.because("only user and system messages can be added"));
        }
        check_order(&resume.messages).map_err(|reason| Refusal::Invalid.because(reason))
    }

    fn take_resume(&self, resume: Resume) {
        self.state.update(|state| {
            let people = &mut state.people;
            people.added_messages.extend(resume.messages.iter().cloned());
            (people.pause, people.resume) = (None, people.is_held.then_some(resume));
        });
    }

    /// A pause takes effect here. Of several calls that wait to begin, the first speaks for all.
    pub async fn hold_if_paused(&self) {
        while let Some((pause, is_held)) = self.pause_in_force() {
            if is_held {
                drop(self.ctx.wait_until(|| !self.state.read(|state| state.people.is_held)).await);
            } else {
                Box::pin(self.hold(pause)).await;
            }
        }
    }

    fn pause_in_force(&self) -> Option<(Pause, bool)> {
        let pause =
            self.state.read(|state| Some((state.people.pause.clone()?, state.people.is_held)));
        pause.filter(|_| !self.cut.is_raised())
    }

    async fn hold(&self, Pause { reason, by }: Pause) {
        self.state.update(|state| {
            state.people.is_held = true;
            state.people.has_held_plan = true;
        });
        self.set_label(STATE_LABEL, Some(PAUSED));
        self.emit(Hook::RunPaused { reason, by });
        let resumed =
            self.ctx.wait_until(|| self.state.read(|state| state.people.resume.is_some()));
        self.ctx.race(resumed, self.cut.raised()).await;
        let resume = self.state.update(|state| {
            state.people.is_held = false;
            state.people.announced.clear();
            state.people.resume.take()
        });
        self.resumed(resume.unwrap_or_default());
        if !self.cut.is_raised() {
            self.announce_pause();
        }
    }

    pub fn has_added_messages(&self) -> bool {
        self.state.read(|state| !state.people.added_messages.is_empty())
    }

    pub fn take_added_messages(&self) {
        let messages = self.state.update(|state| std::mem::take(&mut state.people.added_messages));
        messages.into_iter().for_each(|message| self.remember(message));
    }
}
