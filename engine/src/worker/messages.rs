//! Signals, queries and updates for open runs.

use super::core::{Core, add_waiter};
use super::link::Reply;
use crate::client::{RunDescription, RunRef, Waiting};
use crate::error::{Error, Result};
use crate::history::record::{Header, RunKey};
use crate::history::{Cursor, Event, Message, Outcome, Published};
use crate::limits::LimitExceeded;
use crate::workflow::{Machine, UpdateStatus};
use crate::{Failure, Name, Payload};

impl Core {
    pub fn signal(&mut self, key: RunKey, signal: Message) -> Result<()> {
        let Some(state) = self.state(key).filter(|state| !state.has_seen(&signal)) else {
            return Ok(());
        };
        self.setup().check_signal(&state.workflow, &signal)?;
        let (mailbox, limits) = (state.extra(), &self.setup().limits);
        // An empty mailbox takes any signal, or one above its size could never be sent.
        if mailbox.mailbox_signals > 0 {
            let bytes = mailbox.mailbox_bytes.saturating_add(signal.size() as u64);
            LimitExceeded::check(
                "the run's mailbox",
                "signals",
                mailbox.mailbox_signals.saturating_add(1),
                limits.mailbox_signals,
            )
            .and_then(|()| {
                LimitExceeded::check("the run's mailbox", "bytes", bytes, limits.mailbox_bytes)
            })
            .map_err(Error::Overloaded)?;
        }
        self.deliver(key, Event::Signal(signal));
        Ok(())
    }

    pub fn publish(&mut self, stream: Name, event: Published) -> Cursor {
        let seq = self.journal.begin(self.now, &Header::Stream { stream: stream.clone(), event });
        self.link.catalog.add_stream_event(&stream, seq);
        self.link.short_streams.forget(&stream);
        self.callers.watchers.touch_stream(&stream, seq);
        Cursor { seq, index: 0 }
    }

    /// Calls `then` once the run's machine has decided all that came before, or is known to be out
    /// of reach. Answers `None` if the run is not open.
    fn when_settled<T: Send + 'static>(
        &mut self,
        run: RunRef,
        reply: Reply<Option<T>>,
        then: impl FnOnce(&mut Self, RunKey, Reply<Option<T>>) + Send + 'static,
    ) {
        match self.resolve(&run) {
            None => self.answer(reply, Ok(None)),
            Some(key) if self.must_defer(key) => {
                self.defer(key, Box::new(|core| core.when_settled(run, reply, then)))
            }
            Some(key) => then(self, key, reply),
        }
    }

    /// Lends the settled machine. One that a handler spoiled is dropped, and later rebuilt.
    fn consult<T>(
        &mut self,
        key: RunKey,
        question: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        let state = self.state(key).ok_or(Error::ShutDown)?;
        let (run_id, parked, is_admitted) =
            (state.id.clone(), state.extra().parked.clone(), state.admitted);
        let Some(resident) = self.resident(key).filter(|_| is_admitted) else {
            let run_id = run_id.to_string();
            return Err(match parked {
                Some(reason) => Error::Parked { run_id, reason },
                None => Error::Pending { run_id },
            });
        };
        let answer = question(&mut resident.machine);
        if resident.machine.is_spoiled() {
            self.evict(key)
        } else {
            self.charge(key)
        }
        answer
    }

    pub fn query(&mut self, run: RunRef, query: Message, reply: Reply<Option<Payload>>) {
        self.when_settled(run, reply, move |core, key, reply| {
            let answer = core.consult(key, |machine| machine.query(&query.name, &query.payload));
            core.answer(reply, answer.map(Some));
        });
    }

    pub fn describe(&mut self, run: RunRef, reply: Reply<Option<RunDescription>>) {
        self.when_settled(run, reply, |core, key, reply| {
            let waits = core.consult(key, |machine| {
                let signals =
                    machine.awaited_signals().into_iter().map(|name| Waiting::Signal { name });
                Ok(signals
                    .chain(machine.awaits_condition().then_some(Waiting::Condition))
                    .collect::<Vec<_>>())
            });
            let mut description = core.state(key).map(|state| RunDescription::of_open(key, state));
            description
                .iter_mut()
                .zip(waits)
                .for_each(|(description, waits)| description.waiting.extend(waits));
            core.answer(reply, Ok(description));
        });
    }

    pub fn update(&mut self, run: RunRef, message: Message, reply: Reply<Option<Outcome>>) {
        self.when_settled(run, reply, move |core, key, reply| {
            let limit = core.setup().limits.mailbox_signals;
            let verdict = core.consult(key, |machine| {
                if let Some(known) = message.key.as_ref().and_then(|key| machine.update_status(key))
                {
                    return Ok((known, false));
                }
                let unanswered = machine.unanswered_updates() as u64;
                LimitExceeded::check("the run's backlog", "updates", unanswered + 1, limit)
                    .map_err(Error::Overloaded)?;
                machine.validate_update(&message)?;
                Ok((UpdateStatus::Pending(machine.steps() + 1), true))
            });
            match verdict {
                Ok((UpdateStatus::Pending(update), is_new)) => {
                    add_waiter(core.callers.updates.entry((key, update)).or_default(), reply);
                    if is_new {
                        core.deliver(key, Event::Update { update, message });
                    }
                }
                Ok((UpdateStatus::Answered(outcome), _)) => core.answer(reply, Ok(Some(outcome))),
                Err(error) => core.answer(reply, Err(error)),
            }
        });
    }

    pub fn answer_update(&mut self, key: RunKey, update: u64, outcome: &Outcome) {
        for reply in self.callers.updates.remove(&(key, update)).unwrap_or_default() {
            self.answer(reply, Ok(Some(outcome.clone())));
        }
    }

    pub fn fail_unanswered_updates(&mut self, key: RunKey) {
        while let Some((&(_, update), _)) =
            self.callers.updates.range((key, 0)..=(key, u64::MAX)).next()
        {
            self.answer_update(key, update, &Err(unanswered_update()));
        }
    }
}

pub(super) fn unanswered_update() -> Failure {
    Failure::permanent(
        "the update was accepted, but the workflow function ended before its handler did",
    )
}
