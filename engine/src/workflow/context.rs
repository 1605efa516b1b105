use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::shared::Shared;
use crate::history::{Command, Difference, Event, OpId, Outcome, ParkReason, Published};
use crate::{Failure, LimitExceeded, Name, Payload, Timestamp};

/// A workflow's only door to the world.
///
/// Workflow code is run again from its beginning after a restart, so it must do the same each
/// time: await only futures that come from here, and take time, randomness and all outside data
/// from here too.
///
/// ```
/// use cairnflow_engine::time::days;
/// use cairnflow_engine::{Activity, Context, Either, Failure, Signal};
///
/// const PAID: Signal<()> = Signal::new("paid");
/// const REMIND: Activity<u32, ()> = Activity::new("remind");
///
/// async fn collect(ctx: Context, invoice: u32) -> Result<(), Failure> {
///     loop {
///         match ctx.race(ctx.signal(PAID), ctx.sleep(days(7))).await {
///             Either::First(paid) => return paid,
///             Either::Second(slept) => slept?,
///         }
///         ctx.activity(REMIND, &invoice).await?;
///     }
/// }
/// ```
#[derive(Clone)]
pub struct Context {
    pub(super) shared: Arc<Shared>,
    pub(super) shielded: bool,
}

impl Context {
    /// The id of this run. In a fork, it is the original's until the fork point.
    pub fn run_id(&self) -> Name {
        self.shared.lock().run_id.clone()
    }

    /// When the current step was first run. It never goes back, and replay sees the same value.
    pub fn now(&self) -> Timestamp {
        self.shared.lock().now
    }

    /// A random number that is the same on replay. Not for secrets: its seed is in the log.
    pub fn random_u64(&self) -> u64 {
        self.shared.change().random.u64()
    }

    /// Like [`Context::random_u64`], in `0.0..1.0`.
    pub fn random_f64(&self) -> f64 {
        self.shared.change().random.f64()
    }

    /// Like [`Context::random_u64`], as a version 4 UUID.
    pub fn random_uuid(&self) -> String {
        self.shared.change().random.uuid()
    }

    /// Runs `effect` and records its value; replay reads the value back and skips the closure.
    ///
    /// It is for quick reads, such as of a setting. It holds up the worker, and it runs again if
    /// the process dies before the step is durable, so anything more belongs in an activity.
    pub fn side_effect<T, F>(
        &self,
        effect: F,
    ) -> impl Future<Output = Result<T, Failure>> + use<T, F>
    where
        T: Serialize + DeserializeOwned,
        F: FnOnce() -> T,
    {
        let (ctx, op) = (self.clone(), self.shared.change().new_op());
        async move {
            if ctx.shared.lock().foreign.is_some() {
                return ctx.foreign_side_effect(op, effect).await;
            }
            let recorded = ctx
                .shared
                .change()
                .recorded
                .as_mut()
                .map(|recorded| recorded.read_back().values.remove(&op));
            let outcome = match recorded {
                None => ctx.encode_side_effect(&effect()),
                Some(Some(outcome)) => outcome,
                Some(None) => {
                    let (expected, found) =
                        ("no side effect".to_owned(), format!("side effect #{op}"));
                    ctx.shared.change().park(|step| ParkReason::Mismatch {
                        step,
                        expected,
                        found,
                        difference: Difference::Added,
                    });
                    return std::future::pending().await;
                }
            };
            ctx.shared
                .change()
                .commands
                .push(Command::RecordValue { op, outcome: outcome.clone() });
            let payload = outcome?;
            Ok(poll_fn(|_| ctx.decode_recorded(Some(&payload), op)).await)
        }
    }

    pub(super) fn encode_side_effect<T: Serialize + DeserializeOwned>(&self, value: &T) -> Outcome {
        let payload = self.encode(value, "the side effect's value")?;
        payload.decode_as::<T>("side effect value")?;
        Ok(payload)
    }

    /// Tells the two sides of a code change apart: false for a run whose history had passed this
    /// point before the change, true for all others. A run gets the same answer each time it asks.
    ///
    /// Once no open run is on the old side, the check and the old code can go.
    pub fn patched(&self, name: &str) -> bool {
        let mut inner = self.shared.change();
        if let Some(&answer) = inner.patches.get(name) {
            return answer;
        }
        let name = Name::from(name);
        let answer = !inner.is_replaying()
            || inner
                .recorded
                .as_mut()
                .is_some_and(|recorded| recorded.read_back().patches.contains(&name))
            || inner.foreign.as_ref().is_some_and(|history| history.patches.contains(&name));
        if answer {
            inner.commands.push(Command::Patch { name: name.clone() });
        }
        inner.patches.insert(name, answer);
        answer
    }

    /// Records an application event with this step. Subscribers get it once it is durable, and
    /// replay does not publish it again.
    pub fn publish<T: Serialize + ?Sized>(
        &self,
        kind: impl Into<Name>,
        payload: &T,
    ) -> Result<(), Failure> {
        let event = Published::new(kind.into(), self.encode(payload, "the event")?);
        self.shared.limits.check_id("event kind", &event.kind)?;
        self.shared.change().commands.push(Command::Publish(event));
        Ok(())
    }

    /// Sets a label to search by or, given `None`, removes it.
    pub fn set_label(&self, name: &str, value: Option<&str>) -> Result<(), Failure> {
        self.shared.limits.check_id("label name", name)?;
        self.shared.limits.check_text("label value", value.unwrap_or_default())?;
        let command = Command::SetLabel { name: name.to_owned(), value: value.map(str::to_owned) };
        self.shared.change().commands.push(command);
        Ok(())
    }

    /// Begins the workflow function again with `input` and nothing to replay. The run keeps its
    /// id, labels, parent, timeout and waiting signals; its activities and timers are canceled.
    ///
    /// It returns only if `input` cannot be recorded, so write `return ctx.continue_as_new(..).await`.
    pub fn continue_as_new<I: Serialize, O>(
        &self,
        input: &I,
    ) -> impl Future<Output = Result<O, Failure>> + use<I, O> {
        let (ctx, input) = (self.clone(), self.encode(input, "the next input"));
        async move {
            let input = input?;
            ctx.check_hand_over(&input)?;
            let command = Command::ContinueAsNew { input };
            ctx.shared.change().ending.get_or_insert(command);
            std::future::pending().await
        }
    }

    /// Another engine hands the input and the waiting signals over as one value.
    fn check_hand_over(&self, input: &Payload) -> Result<(), crate::Error> {
        let inner = self.shared.lock();
        if inner.foreign.is_none() {
            return Ok(());
        }
        let upcoming = inner
            .upcoming
            .iter()
            .filter(|event| matches!(event, Event::Signal(_)))
            .map(Event::size);
        let bytes = inner.mailbox.bytes + (input.size() + upcoming.sum::<usize>()) as u64;
        let what = "the next input with the waiting signals";
        Ok(LimitExceeded::check(what, "bytes", bytes, self.shared.limits.payload_bytes)?)
    }

    /// Whether the run has been asked to cancel. From then on every wait, activity, timer and
    /// child fails as canceled, except through a [shielded](Context::shielded) context.
    pub fn is_cancel_requested(&self) -> bool {
        self.shared.lock().cancel_requested
    }

    /// A context that a request to cancel does not reach, for compensation and other work that
    /// must finish.
    ///
    /// ```
    /// use cairnflow_engine::{Activity, Context, Failure};
    /// const BOOK: Activity<String, u64> = Activity::new("book");
    /// const UNDO: Activity<u64, ()> = Activity::new("undo");
    ///
    /// async fn trip(ctx: Context, (): ()) -> Result<(), Failure> {
    ///     let flight = ctx.activity(BOOK, &"flight".to_owned()).await?;
    ///     if let Err(failure) = ctx.activity(BOOK, &"hotel".to_owned()).await {
    ///         ctx.shielded().activity(UNDO, &flight).await?;
    ///         return Err(failure);
    ///     }
    ///     Ok(())
    /// }
    /// ```
    #[must_use]
    pub fn shielded(&self) -> Self {
        Self { shared: self.shared.clone(), shielded: true }
    }

    /// How many fork points this history has passed. Code that holds an approval can watch this
    /// to ask again.
    pub fn forks(&self) -> u32 {
        self.shared.lock().forks
    }

    /// Whether this step has run before. `tracing` is silent then; use this to keep other logging
    /// quiet, never to decide anything.
    pub fn is_replaying(&self) -> bool {
        self.shared.lock().is_replaying()
    }

    /// Whether the run must soon end or [continue as new](Context::continue_as_new), since its engine
    /// limits the length of a history. The embedded engine does not.
    pub fn history_is_nearly_full(&self) -> bool {
        self.shared.lock().foreign.as_ref().is_some_and(|history| history.is_nearly_full)
    }

    pub(super) fn encode<T: Serialize + ?Sized>(&self, value: &T, what: &str) -> Outcome {
        Ok(Payload::encode_within(value, &self.shared.limits, what)?)
    }

    /// Decodes the recorded result of `op`. One that no longer fits parks the run, since fixed
    /// code can still use it.
    pub(super) fn decode_recorded<T: DeserializeOwned>(
        &self,
        payload: Option<&Payload>,
        op: OpId,
    ) -> Poll<T> {
        let message = match payload.map(|payload| payload.decode_as("result")) {
            Some(Ok(value)) => return Poll::Ready(value),
            Some(Err(error)) => format!("operation #{op} has an {error}"),
            None => format!("operation #{op} has the result of another kind of operation"),
        };
        self.shared.change().park(|step| ParkReason::Undecodable { step, message });
        Poll::Pending
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("run_id", &self.run_id()).finish_non_exhaustive()
    }
}
