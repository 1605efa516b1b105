//! One simulation: a process that lives and dies again and again on one disk, and then gets to
//! finish in peace.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::client::Scope;
use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::testing::SimDisk;
use cairnflow_engine::time::{Clock, days, seconds};
use cairnflow_engine::{Error, Timestamp};
use cairnflow_runtime::Runtime;
use futures_util::{TryFutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::app::{App, workflows};
use crate::dice::Dice;
use crate::faults::{JumpingClock, LateSyncs, Mishap, Sabotage, Strike, arrange};
use crate::jobs::{Clients, finish_all};
use crate::ledger::{Ledger, Witness, check_all_finished, require};
use crate::{on_a_paused_clock, rot};

pub(crate) const FOLDER: &str = "/data/log";
const LIVES: u64 = 25;
const RETENTION: Duration = seconds(60);

/// A simulation, all of which follows from these fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Simulation {
    /// Chooses the settings, the work and the faults.
    pub seed: u64,
    /// In place of faults by chance, only this one, at the call with this number.
    pub only: Option<(Mishap, u64)>,
    /// A promise that the disk breaks.
    pub sabotage: Option<Sabotage>,
}

/// What a simulation went through.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// How often each thing happened.
    pub counts: BTreeMap<String, u64>,
    /// A checksum of the files at the end.
    pub digest: u32,
}

impl Report {
    /// How often something happened.
    pub fn count(&self, what: &str) -> u64 {
        self.counts.get(what).copied().unwrap_or(0)
    }

    /// Adds another's counts.
    pub fn add(&mut self, other: Self) {
        other
            .counts
            .into_iter()
            .for_each(|(what, count)| *self.counts.entry(what).or_default() += count);
    }

    pub(crate) fn note(&mut self, what: impl Into<String>, count: impl Into<u64>) {
        *self.counts.entry(what.into()).or_default() += count.into();
    }
}

/// A promise that was not kept.
#[derive(Clone, PartialEq, Eq)]
pub struct Violation {
    /// Run it again to see the same.
    pub simulation: Simulation,
    /// What went wrong.
    pub fault: String,
}

impl std::fmt::Debug for Violation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}: {}", self.simulation, self.fault)?;
        match self.simulation {
            Simulation { seed, only: None, sabotage: None } => {
                write!(f, "\nTo see it again: cargo run --bin simulate -- --seed {seed}")
            }
            _ => Ok(()),
        }
    }
}

impl Simulation {
    /// One with faults by chance.
    pub fn of(seed: u64) -> Self {
        Self { seed, only: None, sabotage: None }
    }

    /// Runs it to its end.
    pub fn run(self) -> Result<Report, Violation> {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            on_a_paused_clock(async { World::new(self).run().await })
        }));
        outcome
            .unwrap_or_else(|_| Err("something panicked".to_owned()))
            .map_err(|fault| Violation { simulation: self, fault })
    }
}

struct World {
    simulation: Simulation,
    dice: Dice,
    disk: SimDisk,
    clock: JumpingClock,
    ledger: Arc<Mutex<Ledger>>,
    app: App,
    clients: Clients,
    segment_bytes: u64,
    cache_bytes: usize,
    /// With retention: the earliest and the latest time that the clock has shown since each run ended.
    ages: Option<BTreeMap<String, (Timestamp, Timestamp)>>,
    report: Report,
}

impl World {
    fn new(simulation: Simulation) -> Self {
        let (mut dice, (ledger, witness)) = (Dice::new(&[simulation.seed]), Ledger::shared());
        let has_retention = dice.one_in(4);
        Self {
            simulation,
            disk: SimDisk::new(simulation.seed ^ simulation.only.map_or(0, |(_, nth)| nth << 32)),
            clock: JumpingClock::new(),
            ledger,
            clients: Clients::new(simulation.seed, 3, &witness, seconds(1), !has_retention),
            app: App { witness, work_time: Duration::from_millis(500) },
            segment_bytes: dice.pick(&[1 << 10, 4 << 10, 32 << 10]),
            cache_bytes: dice.pick(&[0, 1 << 20]),
            ages: has_retention.then(BTreeMap::new),
            report: Report::default(),
            dice,
        }
    }

    async fn run(mut self) -> Result<Report, String> {
        match self.simulation.only {
            // With an odd seed the mishap meets the recovery of a log, and not its creation.
            Some(mishap) if self.simulation.seed % 2 == 1 => {
                self.live_and_die((Mishap::PowerCut, 100), 2, seconds(60)).await?;
                self.report = Report::default();
                self.live_and_die(mishap, 3, seconds(60)).await?;
            }
            Some(mishap) => self.live_and_die(mishap, 2, seconds(60)).await?,
            None => {
                for _ in 0..LIVES {
                    // Opening makes a dozen calls, so many of these strike during recovery.
                    let calls = self.dice.pick(&[12, 60, 250]);
                    let mishap = if self.dice.one_in(2) {
                        Mishap::PowerCut
                    } else {
                        self.dice.pick(&Mishap::ALL)
                    };
                    let (mishap, longest) =
                        ((mishap, self.dice.below(calls)), seconds(1 + self.dice.below(10)));
                    self.live_and_die(mishap, u64::MAX, longest).await?;
                }
            }
        }
        self.finish().await?;
        Ok(self.report)
    }

    async fn open(&self) -> cairnflow_runtime::Result<Runtime> {
        let builder = self.app.builder(|engine| {
            let engine = engine
                .seed(self.simulation.seed)
                .clock(self.clock.clone())
                .cache_bytes(self.cache_bytes);
            engine
                .segment_bytes(self.segment_bytes)
                .checkpoint_bytes(self.segment_bytes)
                .compaction_interval(seconds(20))
        });
        let is_late = self.simulation.sabotage == Some(Sabotage::EarlyAcknowledgement);
        let disk = LateSyncs { disk: self.disk.clone(), is_late, owed: Arc::default() };
        if self.ages.is_some() { builder.retention(RETENTION) } else { builder }
            .open_on(disk, FOLDER)
            .await
    }

    async fn live_and_die(
        &mut self,
        (mishap, nth): (Mishap, u64),
        jobs: u64,
        longest: Duration,
    ) -> Result<(), String> {
        let strike = arrange(&self.disk, Some((mishap, nth)), self.simulation.sabotage);
        let born = self.clock.now();
        let runtime = match self.open().await {
            Ok(runtime) => Some(runtime),
            Err(error) => {
                excuse(&strike, &error)?;
                self.report.note("crashes during recovery", 1u8);
                None
            }
        };
        let mut extremes = vec![born];
        if let Some(runtime) = &runtime {
            extremes.extend(self.serve(runtime, jobs, longest, &strike).await?);
        }
        self.report.note(format!("{mishap:?}"), strike.get().is_some());
        let is_copy = |path: &PathBuf| {
            path.to_string_lossy().contains('-') && path.starts_with(segments_dir())
        };
        self.report.note("faults in a compacted segment", strike.get().is_some_and(is_copy));
        self.report.note("crashes", 1u8);
        let loses_power =
            mishap == Mishap::PowerCut || (mishap != Mishap::Kill && self.dice.one_in(3));
        let survivor =
            |disk: &SimDisk| if loses_power { disk.cut_power() } else { disk.kill_process() };
        let (disk, spare) = (survivor(&self.disk), survivor(&self.disk));
        self.disk = disk;
        drop(runtime);
        self.age_runs(&extremes);
        self.check(Some(spare)).await?;
        sleep(seconds(self.dice.pick(&[0, 0, 1, 30]))).await;
        Ok(())
    }

    /// Returns the times that the clock showed around its jump, if it made one.
    async fn serve(
        &mut self,
        runtime: &Runtime,
        jobs: u64,
        longest: Duration,
        strike: &Strike,
    ) -> Result<Vec<Timestamp>, String> {
        let jump = (self.simulation.only.is_none() && self.dice.one_in(5))
            .then(|| self.dice.pick(&[-120, -2, 5, 3600]));
        let (after, mut times) = (self.ledger.lock().last_seen(), Vec::new());
        let watching = watch(runtime, self.app.witness.clone(), after);
        let time_passes = async {
            sleep(longest / 2).await;
            if let Some(jump) = jump {
                times.push(self.clock.now());
                self.clock.jump(jump);
                times.push(self.clock.now());
            }
            sleep(longest / 2).await;
        };
        tokio::select! {
            biased;
            () = watching => require!(strike.get().is_some(), "a subscription failed for no reason"),
            outcome = self.clients.work(runtime, jobs).and_then(|()| runtime.compact()) => if let Err(error) = outcome {
                excuse(strike, &error)?;
            },
            () = time_passes => {}
        }
        self.report.note("clock jumps", !times.is_empty());
        Ok(times)
    }

    /// Retention cannot take a run until the clock has spanned its age since it ended.
    fn age_runs(&mut self, extremes: &[Timestamp]) {
        let (Some(ages), mut ledger) = (&mut self.ages, self.ledger.lock()) else { return };
        // A run whose end nobody has heard of yet is ageing too.
        let log = LogReader::open_on(self.disk.clone(), FOLDER);
        let stored = log
            .iter()
            .flat_map(LogReader::runs)
            .filter(|run| run.status.is_finished())
            .map(|run| run.run_id.to_string());
        for run in ledger.ended_runs().cloned().chain(stored) {
            ages.entry(run).or_insert((extremes[0], extremes[0]));
        }
        for span in ages.values_mut() {
            for time in extremes.iter().copied().chain([self.clock.now()]) {
                *span = (span.0.min(time), span.1.max(time));
            }
        }
        ages.iter()
            .filter(|(_, (first, last))| last.since(*first) >= RETENTION)
            .for_each(|(run, _)| ledger.allow_expiry(run));
    }

    /// `spare` is a copy of the disk, for rot.
    async fn check(&mut self, spare: Option<SimDisk>) -> Result<(), String> {
        let log = match LogReader::open_on(self.disk.clone(), FOLDER) {
            Err(Error::NotALog { .. }) if self.ledger.lock().runs() == 0 => return Ok(()),
            log => log.map_err(|error| error.to_string())?,
        };
        self.ledger.lock().check(&log)?;
        self.report.note("torn tails", log.torn_tail().is_some());
        if let Some(spare) = spare.filter(|_| self.dice.one_in(6)) {
            self.report.note("flipped bits", 1u8);
            rot::check_rot(spare, &log, &mut self.dice).await?;
        }
        Ok(())
    }

    async fn finish(&mut self) -> Result<(), String> {
        arrange(&self.disk, None, None);
        let (born, runtime) = (
            self.clock.now(),
            self.open().await.map_err(|error| format!("the log does not open: {error}"))?,
        );
        let after = self.ledger.lock().last_seen();
        let events = runtime.engine().subscribe(Scope::All).after(after).skip_deleted().await;
        tokio::spawn(self.app.witness.clone().watch(events.map_err(|error| error.to_string())?));
        let finishing = async {
            // The last check names any run that is still open then.
            timeout(days(1), finish_all(&runtime, seconds(20))).await.unwrap_or(Ok(()))?;
            runtime.compact().await?;
            let stream = runtime
                .engine()
                .subscribe(Scope::Stream(Clients::STREAM.into()))
                .stored_only()
                .await?;
            Ok::<Vec<_>, cairnflow_runtime::Error>(stream.try_collect().await?)
        };
        let events = timeout(days(2), finishing).await.map_err(|_| "a call never returned")?;
        let events =
            events.map_err(|error| format!("a call failed with no fault left: {error}"))?;
        self.ledger.lock().check_stream(&events)?;
        let listed =
            runtime.engine().count(&Default::default()).await.map_err(|error| error.to_string())?;
        self.disk = self.disk.cut_power();
        self.age_runs(&[born]);
        self.check(None).await?;
        let log =
            LogReader::open_on(self.disk.clone(), FOLDER).map_err(|error| error.to_string())?;
        require!(
            listed == log.runs().count() as u64,
            "the index lists {listed} runs, and the log has {}",
            log.runs().count()
        );
        self.report.note("runs", self.ledger.lock().runs() as u64);
        let bytes = all_segments(&self.disk);
        let (text, ledger) = (String::from_utf8_lossy(&bytes), self.ledger.lock());
        let survivor = ledger.deleted_runs().iter().find(|run| text.contains(*run));
        require!(survivor.is_none(), "a compaction left bytes of {survivor:?}");
        self.report.note("deletions", ledger.deleted_runs().len() as u64);
        // Read forwards, bytes that end with their own checksum all add the same to a CRC.
        self.report.digest = crc32fast::hash(&bytes.iter().rev().copied().collect::<Vec<_>>());
        check_all_finished(&log, &workflows())
    }
}

/// Goes on from where the last life's subscriber stopped.
async fn watch(runtime: &Runtime, witness: Witness, after: cairnflow_engine::Cursor) {
    if let Ok(events) = runtime.engine().subscribe(Scope::All).after(after).skip_deleted().await {
        witness.watch(events).await;
    }
}

/// A call may fail once a mishap has struck, but not by calling the log damaged or itself broken.
fn excuse(strike: &Strike, error: &cairnflow_runtime::Error) -> Result<(), String> {
    let text = error.to_string();
    require!(
        strike.get().is_some() && !text.contains("damaged") && !text.contains("internal"),
        "a call failed for no reason: {text}"
    );
    Ok(())
}

fn segments_dir() -> PathBuf {
    Path::new(FOLDER).join("segments")
}

fn all_segments(disk: &SimDisk) -> Vec<u8> {
    let read = |path: &PathBuf| {
        let file = disk.open(path).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        bytes
    };
    disk.list(&segments_dir()).unwrap().iter().flat_map(read).collect()
}
