//! What clients do. A job that a crash cut short is done again from its start, as a careful client
//! would, so the engine must recognise all that it has had before.

use std::time::Duration;

use arbitrary::Unstructured;
use cairnflow_engine::{self as engine, Filter, ParkReason, RunHandle};
use cairnflow_runtime::store::RunFilter;
use cairnflow_runtime::{Await, Decision, Error, Resolution, Result, Runtime, Stop};
use futures_util::future::join_all;

use crate::app::{ACCOUNT, CLERK, CLOSE, PAY};
use crate::dice::Dice;
use crate::ledger::{Fact, Witness};
use crate::program::{BUMP, PROGRAM, program, signal_name};

/// Clients that work side by side.
pub struct Clients {
    clients: Vec<Client>,
}

struct Client {
    seed: [u64; 2],
    witness: Witness,
    /// The longest pause between calls. Generated programs, which take seconds, need one.
    pause: Duration,
    repeats_jobs: bool,
    job: u64,
    tries: u64,
    is_deleting: bool,
}

impl Clients {
    /// The named stream that they publish to.
    pub const STREAM: &str = "news";

    /// Where retention may have freed a job's id, it must not be repeated.
    pub fn new(
        seed: u64,
        count: u64,
        witness: &Witness,
        pause: Duration,
        repeats_jobs: bool,
    ) -> Self {
        let client = |number| Client {
            seed: [seed, number],
            witness: witness.clone(),
            pause,
            repeats_jobs,
            job: 0,
            tries: 0,
            is_deleting: false,
        };
        Self { clients: (0..count).map(client).collect() }
    }

    /// Works until each client has done `jobs` in all, or a call has failed. Returns the first error.
    pub async fn work(&mut self, runtime: &Runtime, jobs: u64) -> Result<()> {
        join_all(self.clients.iter_mut().map(|client| client.work(runtime, jobs)))
            .await
            .into_iter()
            .collect()
    }
}

impl Client {
    async fn work(&mut self, runtime: &Runtime, jobs: u64) -> Result<()> {
        if self.tries > 0 && !self.repeats_jobs {
            self.next_job();
        }
        while self.job < jobs {
            self.tries += 1;
            let (dice, id) = (
                &mut Dice::new(&[self.seed[0], self.seed[1], self.job]),
                format!("job-{}-{}-{}!", self.seed[0], self.seed[1], self.job),
            );
            let outcome = match dice.below(10) {
                0..=3 => self.keep_account(runtime, &id, dice).await,
                4..=5 if !self.pause.is_zero() => self.run_program(runtime, &id, dice).await,
                4..=7 => self.talk_to_clerk(runtime, &id, dice).await,
                8 => self.publish(runtime, &id).await,
                _ => runtime.compact().await.map(drop),
            };
            match outcome {
                // Retention was quicker than the client.
                Err(Error::RunNotFound(_) | Error::Engine(engine::Error::Deleted))
                    if !self.repeats_jobs => {}
                outcome => outcome?,
            }
            self.next_job();
        }
        Ok(())
    }

    fn next_job(&mut self) {
        (self.job, self.tries, self.is_deleting) = (self.job + 1, 0, false);
    }

    async fn dawdle(&self, dice: &mut Dice) {
        // Often not at all, so that clients share batches.
        let pause = self.pause * dice.below(3) as u32 / 2;
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }

    async fn keep_account(&mut self, runtime: &Runtime, id: &str, dice: &mut Dice) -> Result<()> {
        let (payments, closes, deletes) = (1 + dice.below(4), !dice.one_in(4), dice.one_in(2));
        if !self.is_deleting {
            let run = runtime.engine().start(ACCOUNT, &()).id(id).label("kind", "account").await?;
            self.witness.tell(Fact::Started { run: id.to_owned() });
            for number in 0..payments {
                self.dawdle(dice).await;
                run.signal(PAY, &number).key(number.to_string()).await?;
                self.witness.tell(Fact::Signalled { run: id.to_owned(), number });
            }
            // One that is left open sleeps through the compactions to come.
            if !closes {
                return Ok(());
            }
            run.signal(CLOSE, &()).key("close").await?;
            self.await_end(&run).await?;
        }
        if deletes {
            self.begin_deleting(id);
            match runtime.engine().attach(id).delete().await.map_err(Error::from) {
                Err(Error::RunNotFound(_)) if self.tries > 1 => {}
                outcome => outcome?,
            }
            self.witness.tell(Fact::Deleted { run: id.to_owned() });
        }
        Ok(())
    }

    async fn run_program(&mut self, runtime: &Runtime, id: &str, dice: &mut Dice) -> Result<()> {
        let run = runtime
            .engine()
            .start(PROGRAM, &program(&mut Unstructured::new(&dice.bytes(24))))
            .id(id)
            .await?;
        self.witness.tell(Fact::Started { run: id.to_owned() });
        for _ in 0..dice.below(4) {
            self.dawdle(dice).await;
            // It may have ended, and is then right to refuse.
            match dice.below(6) {
                0..=2 => drop(run.signal(signal_name(dice.below(2) as u8), &0).await),
                3..=4 => drop(run.update(BUMP, &1).await),
                _ => run.cancel().await?,
            }
        }
        Ok(())
    }

    async fn talk_to_clerk(&mut self, runtime: &Runtime, id: &str, dice: &mut Dice) -> Result<()> {
        let (approves, deletes) = (!dice.one_in(4), dice.one_in(2));
        if !self.is_deleting {
            runtime.create_session(id).await?;
            let run = runtime.agent(CLERK).start(id, "Refund me.").id(id).await?;
            self.witness.tell(Fact::Started { run: id.to_owned() });
            loop {
                let request = match run.next_stop().await {
                    Ok(Stop::Awaiting(mut pending)) => pending.remove(0).request,
                    Ok(_) | Err(Error::Failed(_)) => break,
                    Err(error) => return Err(error),
                };
                self.dawdle(dice).await;
                if matches!(request, Await::UnknownOutcome(_)) {
                    run.provide_resolution(request.id(), Resolution::happened("ada")).await?;
                } else {
                    let decision =
                        if approves { Decision::approve("ada") } else { Decision::deny("ada") };
                    run.provide_confirmation(request.id(), decision).await?;
                }
            }
            self.await_end(&runtime.engine().attach(id)).await?;
        }
        if deletes {
            self.begin_deleting(id);
            runtime.delete_session(id).await?;
            self.witness.tell(Fact::Deleted { run: id.to_owned() });
        }
        Ok(())
    }

    async fn publish(&mut self, runtime: &Runtime, id: &str) -> Result<()> {
        let text = format!("{id} {}", self.tries);
        let cursor = runtime.engine().publish(Clients::STREAM, "news", &text).await?;
        self.witness.tell(Fact::Published { cursor, text });
        Ok(())
    }

    async fn await_end<O>(&self, run: &RunHandle<O>) -> Result<()> {
        match run.clone().returning::<serde_json::Value>().result().await {
            Ok(_) | Err(engine::Error::Failed(_)) => {}
            Err(error) => return Err(error.into()),
        }
        self.witness.tell(Fact::Ended {
            run: run.id().to_owned(),
            status: run.describe().await?.info.status,
        });
        Ok(())
    }

    fn begin_deleting(&mut self, id: &str) {
        self.is_deleting = true;
        self.witness.tell(Fact::MayGo { run: id.to_owned() });
    }
}

/// Gives the open runs what they wait for from outside, every `pause`, until none is left.
pub async fn finish_all(runtime: &Runtime, pause: Duration) -> Result<()> {
    loop {
        let open = runtime.engine().list(&Filter::new().open(), None, 10_000).await?.items;
        if open.is_empty() {
            return Ok(());
        }
        // Any of them may finish meanwhile, and then refuses.
        for run in open {
            let handle = runtime.engine().attach_listed(&run);
            if run.workflow == ACCOUNT.name() {
                drop(handle.signal(CLOSE, &()).key("close").await);
            }
            // Crash after crash looks like an activity's fault.
            if handle
                .describe()
                .await
                .is_ok_and(|run| matches!(run.parked, Some(ParkReason::CrashLoop { .. })))
            {
                drop(handle.unpark().await);
            }
        }
        for pending in runtime.awaits(&RunFilter::new(), None, 10_000).await?.items {
            let (run, id) = (runtime.attach(&pending.run_id), pending.request.id());
            if matches!(pending.request, Await::UnknownOutcome(_)) {
                drop(run.provide_resolution(id, Resolution::happened("ada")).await);
            } else {
                drop(run.provide_confirmation(id, Decision::approve("ada")).await);
            }
        }
        tokio::time::sleep(pause).await;
    }
}
