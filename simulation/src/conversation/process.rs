//! The process that runs the agent, and is started again whenever it dies.

use std::sync::Arc;

use cairnflow_engine::testing::{Fault, SimDisk};
use cairnflow_engine::time::{TokioClock, hours, seconds};
use cairnflow_engine::{Engine, Timestamp};
use cairnflow_runtime::Runtime;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::agent::Release;
use super::outside::{Link, Outside};
use super::script::Change;
use crate::Dice;
use crate::world::FOLDER;

/// Small, so that even a short session has several segments to compact.
const SEGMENT_BYTES: u64 = 1 << 20;

pub struct Process {
    runtime: Option<Runtime>,
    pub link: Link,
    clock: TokioClock,
    release: Release,
    dice: Dice,
}

impl Process {
    pub async fn start(seed: u64, outside: Arc<Mutex<Outside>>) -> Result<Self, String> {
        let mut process = Self {
            runtime: None,
            link: Link { outside, disk: SimDisk::new(seed), death: Arc::default() },
            clock: TokioClock::starting_at(Timestamp::from_millis(0)),
            release: Release::default(),
            dice: Dice::new(&[seed, 3]),
        };
        process.open().await?;
        Ok(process)
    }

    async fn open(&mut self) -> Result<(), String> {
        let engine = Engine::builder().seed(self.dice.below(u64::MAX)).clock(self.clock);
        let builder = Runtime::builder()
            .agent(self.release.agent(&self.link))
            .engine(engine.segment_bytes(SEGMENT_BYTES));
        let opened = builder.open_on(self.link.disk.clone(), FOLDER).await;
        self.runtime = Some(opened.map_err(|error| format!("the log does not open: {error}"))?);
        Ok(())
    }

    async fn kill_and_restart(&mut self) -> Result<(), String> {
        let disk = &self.link.disk;
        let loses_power = !disk.has_power() || self.dice.one_in(2);
        self.link.disk = if loses_power { disk.cut_power() } else { disk.kill_process() };
        self.link.death = Arc::default();
        self.runtime = None;
        self.link.outside.lock().count("kills");
        sleep(seconds(self.dice.pick(&[0, 1, 30]))).await;
        self.open().await
    }

    pub async fn deploy(&mut self, change: Change) -> Result<(), String> {
        self.release.apply(change);
        self.link.outside.lock().count(format!("changes of {change:?}"));
        if self.dice.one_in(2) {
            return self.kill_and_restart().await;
        }
        self.shut_down().await?;
        self.open().await
    }

    pub async fn shut_down(&mut self) -> Result<(), String> {
        // A power cut may still be waiting for its call.
        self.link.disk.plan(|_, _| None);
        self.call(async |runtime| runtime.flush().await).await?;
        let runtime = self.runtime.take().unwrap();
        runtime.shutdown().await.map_err(|error| format!("the shutdown failed: {error}"))
    }

    /// Cuts the power in the middle of one of the disk's next `calls`.
    pub fn plan_power_cut(&mut self, calls: u64) {
        let mut calls_left = self.dice.below(calls);
        let death = self.link.death.clone();
        self.link.disk.plan(move |_, _| {
            if calls_left > 0 {
                calls_left -= 1;
                return None;
            }
            death.notify_one();
            Some(Fault::PowerCut)
        });
    }

    /// Makes a call as a client would: again after each death of the process, until it returns.
    pub async fn call<T>(
        &mut self,
        call: impl AsyncFn(&Runtime) -> cairnflow_runtime::Result<T>,
    ) -> Result<T, String> {
        loop {
            let outcome = tokio::select! {
                biased;
                () = self.link.death.notified() => None,
                outcome = call(self.runtime.as_ref().unwrap()) => Some(outcome),
                () = sleep(hours(6)) => return Err("a call never returned".to_owned()),
            };
            if let Some(violation) = self.link.outside.lock().violation.take() {
                return Err(violation);
            }
            if !self.link.disk.has_power() {
                let mut outside = self.link.outside.lock();
                outside.count("kills in a disk call");
                // A request does not wait for its record's sync, which this cut may have struck.
                if let Some(sampled) = &mut outside.sampled {
                    sampled.pop();
                }
            } else if let Some(outcome) = outcome {
                return outcome.map_err(|error| format!("a call failed: {error:?}"));
            }
            self.kill_and_restart().await?;
        }
    }
}
