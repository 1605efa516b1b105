//! Awaits and manual pauses. Answers come as updates, so a wrong one is refused to its sender and
//! leaves no trace.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cairnflow_engine::Failure;

use super::flag::Flag;
use super::run::Run;
use super::{ANSWER, PAUSE, Pause, RESUME, WAITS, WAS_ANSWERED, Waits};
use crate::awaits::{Answer, Await, Requester, Resume};
use crate::events::Hook;
use crate::model::{Message, Role, check_order};
use crate::names::{PAUSED, RUNNING, STATE_LABEL};

#[derive(Default)]
pub(super) struct People {
    /// Unanswered awaits by id, each with its place in the order of asking.
    open: BTreeMap<String, (u64, Await, Flag)>,
    asked: u64,
    answers: BTreeMap<String, Answer>,
    /// The reasons for which `run_paused` has been published since the last `run_resumed`.
    announced: BTreeSet<&'static str>,
    pause: Option<Pause>,
    is_held: bool,
    resume: Option<Resume>,
    added_messages: Vec<Message>,
}

impl People {
    pub fn is_waiting(&self) -> bool {
        self.is_held || !self.open.is_empty()
    }

    /// The await that the answer is for, or `None` if it repeats one that was taken.
    fn check(&self, id: &str, answer: &Answer) -> Result<Option<String>, Failure> {
        if let Some(earlier) = self.answers.get(id) {
            let contrary =
                || Failure::permanent(format_args!("{id:?} has been answered otherwise"));
            return if answer.repeats(earlier) { Ok(None) } else { Err(contrary()) };
        }
        let mut fitting = self
            .open
            .values()
            .filter_map(|(_, request, _)| Some((request, request.check(answer)?)));
        let found = match self.open.get(id) {
            Some((_, request, _)) => request
                .check(answer)
                .map(|verdict| (request, verdict))
                .ok_or("that await takes another kind of answer"),
            None if id.is_empty() => fitting
                .next()
                .filter(|_| fitting.next().is_none())
                .ok_or("without an id, exactly one await of that kind must be open"),
            None => Err("the run has no such await"),
        };
        let (request, verdict) =
            found.map_err(|reason| Failure::permanent(format_args!("{id:?}: {reason}")))?;
        verdict.map(|()| Some(request.id().to_owned())).map_err(Failure::permanent)
    }

    fn waits(&self) -> Waits {
        let mut open: Vec<_> = self.open.values().collect();
        open.sort_unstable_by_key(|(place, ..)| place);
        Waits {
            awaits: open.into_iter().map(|(_, request, _)| request.clone()).collect(),
            is_paused_by_hand: self.is_held,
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
                people.answers.insert(id, answer);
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
            state.people.open.is_empty() && !std::mem::take(&mut state.people.announced).is_empty()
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
    pub async fn answer_to(&self, asked: &Asked) -> Option<Answer> {
        self.ctx.race(asked.answered.raised(), self.cut.raised()).await;
        self.state.update(|state| {
            state.people.open.remove(&asked.id);
            state.people.answers.get(&asked.id).cloned()
        })
    }

    fn check_pause(&self) -> Result<(), Failure> {
        match self.state.read(|state| state.policy.as_ref().map(|policy| policy.interrupts_allowed))
        {
            Some(false) => Err(Failure::permanent(
                "the run's policy does not allow interrupts; set `interrupts_allowed`",
            )),
            _ if self.cut.is_raised() => Err(Failure::permanent("the run is ending")),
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
            return Err(Failure::permanent(
                "the run has not been paused by hand; an await ends with its answer",
            ));
        }
        if resume.messages.iter().any(|message| message.role == Role::Assistant) {
            return Err(Failure::permanent("only user and system messages can be added"));
        }
        check_order(&resume.messages).map_err(Failure::permanent)
    }

    fn take_resume(&self, resume: Resume) {
        self.state.update(|state| {
            let people = &mut state.people;
            people.added_messages.extend(resume.messages.iter().cloned());
            (people.pause, people.resume) = (None, people.is_held.then_some(resume));
        });
    }

    /// A pause takes effect here, where nothing is under way.
    pub async fn hold_if_paused(&self) {
        while let Some(Pause { reason, by }) =
            self.state.read(|state| state.people.pause.clone()).filter(|_| !self.cut.is_raised())
        {
            self.state.update(|state| state.people.is_held = true);
            self.set_label(STATE_LABEL, Some(PAUSED));
            self.emit(Hook::RunPaused { reason, by });
            let resumed =
                self.ctx.wait_until(|| self.state.read(|state| state.people.resume.is_some()));
            self.ctx.race(resumed, self.cut.raised()).await;
            let resume = self.state.update(|state| {
                state.people.is_held = false;
                state.people.resume.take()
            });
            self.resumed(resume.unwrap_or_default());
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
