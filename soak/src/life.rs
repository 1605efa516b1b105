//! One life of the worker: it starts, meets faults under load, and is killed.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::storage;
use cairnflow_simulation::{Dice, Ledger};

use crate::checks::{check_backup, check_listing, run_ids};
use crate::protocol::{Order, Report};
use crate::volume::Volume;
use crate::{Result, Tally};

/// What takes longer than this is taken to hang.
const MAX_WAIT: Duration = Duration::from_secs(120);
const EPISODES_PER_LIFE: u64 = 3;
const NO_SPACE: &str = "No space left on device";

#[derive(Clone, Copy)]
enum Episode {
    FullDisk,
    NoDescriptors,
    BackupByWorker,
    BackupFromOutside,
}

pub struct Life<'a> {
    volume: &'a Volume,
    dice: Dice,
    ledger: &'a mut Ledger,
    tally: &'a mut Tally,
    worker: Child,
    reports: Receiver<Result<Report>>,
    /// The runs of the log as the last life left it.
    runs_before: Vec<String>,
    /// Each with what had been acknowledged when it began.
    backups: Vec<(PathBuf, Ledger)>,
    has_ended: bool,
    /// Only a full disk excuses a worker that stops by itself.
    may_stop: bool,
    last_refusal: String,
}

impl<'a> Life<'a> {
    pub fn begin(
        volume: &'a Volume,
        number: u64,
        dice: Dice,
        ledger: &'a mut Ledger,
        tally: &'a mut Tally,
    ) -> Result<Self> {
        let runs_before = if number == 0 { Vec::new() } else { run_ids(&volume.log())? };
        let mut worker = Command::new(std::env::current_exe()?)
            .arg("worker")
            .arg(volume.log())
            .args([
                (dice.clone().below(1 << 20) << 12 | number).to_string(),
                ledger.last_seen().to_string(),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let reports = read_reports(worker.stdout.take().ok_or("no output")?);
        Ok(Self {
            volume,
            dice,
            ledger,
            tally,
            worker,
            reports,
            runs_before,
            backups: Vec::new(),
            has_ended: false,
            may_stop: false,
            last_refusal: String::new(),
        })
    }

    pub fn suffer(mut self) -> Result<()> {
        // Now and then the kill comes while sled opens and the runs recover.
        if self.dice.one_in(6) {
            self.pass(1)?;
            self.tally.add("kills during recovery", 1);
            return self.kill_and_check();
        }
        self.await_listing()?;
        self.order(&Order::Work);
        for _ in 0..EPISODES_PER_LIFE {
            let reports = self.dice.below(1000);
            self.pass(reports)?;
            let episodes = [
                Episode::FullDisk,
                Episode::NoDescriptors,
                Episode::BackupByWorker,
                Episode::BackupFromOutside,
            ];
            match self.dice.pick(&episodes) {
                _ if self.has_ended => break,
                Episode::FullDisk => self.fill_disk()?,
                Episode::NoDescriptors => self.hog_descriptors()?,
                Episode::BackupByWorker => self.back_up_by_worker(false)?,
                Episode::BackupFromOutside => self.back_up_from_outside()?,
            }
        }
        let reports = self.dice.below(500);
        self.pass(reports)?;
        self.kill_and_check()
    }

    /// A last life, without faults.
    pub fn finish(mut self) -> Result<()> {
        self.await_listing()?;
        self.order(&Order::Finish);
        self.read_until("the last runs to finish", |_| false)?;
        if self.worker.wait()?.success() { Ok(()) } else { Err(self.last_words()?.into()) }
    }

    fn await_listing(&mut self) -> Result<()> {
        let deleted_before = self.ledger.deleted_runs().clone();
        match self.read_until("the index", |report| matches!(report, Report::Listed(_)))? {
            Some(Report::Listed(ids)) => check_listing(&ids, &self.runs_before, &deleted_before),
            _ => Err(format!("the worker did not open: {}", self.last_words()?).into()),
        }
    }

    fn fill_disk(&mut self) -> Result<()> {
        self.may_stop = true;
        let ballast = self.volume.fill(self.dice.pick(&[0, 16 << 10, 256 << 10]))?;
        self.tally.add("full disks", 1);
        self.endure()?;
        drop(ballast);
        self.recover("recoveries from a full disk")
    }

    fn hog_descriptors(&mut self) -> Result<()> {
        self.order(&Order::HogDescriptors);
        self.tally.add("lacks of descriptors", 1);
        self.endure()?;
        self.order(&Order::FreeDescriptors);
        self.recover("recoveries from a lack of descriptors")
    }

    /// Lets a fault last, perhaps with a backup in it.
    fn endure(&mut self) -> Result<()> {
        let reports = 100 + self.dice.below(1000);
        self.pass(reports)?;
        if self.dice.one_in(3) { self.back_up_by_worker(true) } else { Ok(()) }
    }

    fn recover(&mut self, counted_as: &'static str) -> Result<()> {
        self.order(&Order::Recover);
        if self.read_until("the recovery", |report| matches!(report, Report::Recovered))?.is_some()
        {
            self.tally.add(counted_as, 1);
            self.may_stop = false;
        }
        Ok(())
    }

    fn back_up_by_worker(&mut self, may_fail: bool) -> Result<()> {
        let to = self.volume.backup(self.backups.len());
        let acknowledged = self.ledger.clone();
        self.order(&Order::BackUp(to.clone()));
        match self.read_until("the backup", |report| matches!(report, Report::BackedUp(_)))? {
            Some(Report::BackedUp(Ok(()))) => self.backups.push((to, acknowledged)),
            Some(Report::BackedUp(Err(error))) if !may_fail => return Err(error.into()),
            _ => {
                self.tally.add("backups that a fault has ended", 1);
                drop(std::fs::remove_dir_all(to));
            }
        }
        Ok(())
    }

    fn back_up_from_outside(&mut self) -> Result<()> {
        let to = self.volume.backup(self.backups.len());
        let acknowledged = self.ledger.clone();
        let paths = (self.volume.log(), to.clone());
        let backup = std::thread::spawn(move || storage::backup(paths.0, paths.1));
        self.read_until("the backup", |_| backup.is_finished())?;
        backup.join().map_err(|_| "the backup panicked")??;
        self.backups.push((to, acknowledged));
        Ok(())
    }

    fn kill_and_check(mut self) -> Result<()> {
        self.worker.kill()?;
        self.read_until("the last reports", |_| false)?;
        let has_stopped = self.worker.wait()?.code().is_some();
        let last_words = self.last_words()?;
        // sled panics on some failures, and the index catches that.
        if last_words.lines().any(|line| line.contains("panicked at") && !line.contains("/sled-")) {
            return Err(last_words.into());
        }
        if !has_stopped {
            self.tally.add("kills", 1);
        } else if self.may_stop && last_words.contains(NO_SPACE) {
            self.tally.add("stops on a full disk", 1);
        } else {
            return Err(format!("the worker stopped: {last_words}").into());
        }
        self.ledger.check(&LogReader::open(self.volume.log())?)?;
        for (folder, mut acknowledged) in std::mem::take(&mut self.backups) {
            acknowledged.allow_deletions_of(self.ledger);
            check_backup(&folder, &acknowledged)
                .map_err(|fault| format!("in a backup: {fault}"))?;
            std::fs::remove_dir_all(folder)?;
            self.tally.add("backups checked", 1);
        }
        Ok(())
    }

    fn order(&mut self, order: &Order) {
        let line = serde_json::to_string(order).expect("an order is plain data");
        if let Some(input) = &mut self.worker.stdin {
            // If the worker has stopped, its reports end and that is judged.
            drop(writeln!(input, "{line}"));
        }
    }

    fn pass(&mut self, reports: u64) -> Result<()> {
        let mut seen = 0;
        let is_last = |_: &Report| {
            seen += 1;
            seen >= reports
        };
        self.read_until("more reports", is_last).map(drop)
    }

    /// Takes in reports up to the one that `is_awaited`. `None` if the worker has ended first.
    fn read_until(
        &mut self,
        what: &str,
        mut is_awaited: impl FnMut(&Report) -> bool,
    ) -> Result<Option<Report>> {
        let deadline = Instant::now() + MAX_WAIT;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let report = match self.reports.recv_timeout(left) {
                Ok(report) => report?,
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => {
                    self.has_ended = true;
                    return Ok(None);
                }
            };
            match &report {
                Report::Fact(fact) => self.ledger.add(fact.clone()),
                Report::Refused(error) => {
                    self.tally.add("calls refused and repeated", 1);
                    self.last_refusal.clone_from(error);
                }
                _ => {}
            }
            if is_awaited(&report) {
                return Ok(Some(report));
            }
        }
        Err(format!("waited in vain for {what}; the last refusal was {:?}", self.last_refusal)
            .into())
    }

    /// What a worker that has ended wrote to its standard error.
    fn last_words(&mut self) -> Result<String> {
        let mut words = String::new();
        if let Some(mut errors) = self.worker.stderr.take() {
            errors.read_to_string(&mut words)?;
        }
        Ok(words)
    }
}

impl Drop for Life<'_> {
    fn drop(&mut self) {
        drop(self.worker.kill());
        drop(self.worker.wait());
    }
}

/// The channel is short, so that the worker is never far ahead of the driver's faults.
fn read_reports(output: impl Read + Send + 'static) -> Receiver<Result<Report>> {
    let (sender, reports) = mpsc::sync_channel(16);
    std::thread::spawn(move || {
        let mut output = BufReader::new(output);
        let mut line = Vec::new();
        // A kill may cut the last line short.
        while output.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
            if sender.send(serde_json::from_slice(&line).map_err(Into::into)).is_err() {
                return;
            }
            line.clear();
        }
    });
    reports
}
