//! What a late turn of a conversation costs, against an early one.
//!
//! The cost of a turn rises with the model's view and falls at each summary, so it is averaged over
//! whole cycles from one summary to the next. Each side has a process of its own, and the two take
//! turns, so that both meet the same drift of the machine.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use clap::Args;
use walkdir::WalkDir;

use crate::{Fallible, positive};

#[derive(Args)]
pub struct Options {
    /// A folder for the logs, which must be empty; put it on a real disk
    #[arg(long)]
    dir: PathBuf,
    /// The turns of the short session
    #[arg(long, default_value_t = 100, value_parser = positive())]
    early: u64,
    /// The turns of the long session
    #[arg(long, default_value_t = 10_000, value_parser = positive())]
    late: u64,
    /// How many cycles from one summary to the next to average over
    #[arg(long, default_value_t = 4, value_parser = positive())]
    cycles: u64,
    /// The model's context window
    #[arg(long, value_name = "TOKENS", default_value_t = 8000, value_parser = positive())]
    window: u64,
}

#[derive(Clone, Copy)]
struct Cost {
    ms: f64,
    read_kb: f64,
    /// Of the whole process, afterwards.
    memory_mb: f64,
    made_summary: bool,
}

impl Cost {
    fn then(self, next: Self) -> Self {
        Self { ms: self.ms + next.ms, read_kb: self.read_kb + next.read_kb, ..next }
    }
}

struct Worker {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Worker {
    fn open(dir: &Path, window: u64) -> Fallible<(Self, Cost)> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("session-worker").arg(dir).arg(window.to_string());
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().ok_or("the worker has no output")?);
        let mut worker = Self { child, output };
        let cost = worker.read_cost()?;
        Ok((worker, cost))
    }

    fn ask(&mut self, command: &str) -> Fallible<Cost> {
        writeln!(self.child.stdin.as_mut().ok_or("the worker has been shut down")?, "{command}")?;
        self.read_cost()
    }

    fn read_cost(&mut self) -> Fallible<Cost> {
        let mut line = String::new();
        self.output.read_line(&mut line)?;
        let numbers = line.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
        let [ms, read_kb, memory_mb, summaries] = numbers[..] else {
            return Err("the worker has failed".into());
        };
        Ok(Cost { ms, read_kb, memory_mb, made_summary: summaries > 0.0 })
    }

    fn shut_down(&mut self) -> Fallible {
        // Waiting closes its input, at which it shuts down.
        if !self.child.wait()?.success() {
            return Err("the worker has failed to shut down".into());
        }
        Ok(())
    }

    fn fill(&mut self, session: &str, turns: u64) -> Fallible {
        self.ask(&format!("create {session}"))?;
        for turn in 1..=turns {
            self.ask(&format!("turn {session} {turn}"))?;
        }
        Ok(())
    }
}

/// A session, and the worker that serves it.
struct Side {
    worker: Worker,
    dir: PathBuf,
    window: u64,
    session: &'static str,
    turns: u64,
}

/// The named phases of one measurement. The last ends with the turn.
type Sample = Vec<(&'static str, Cost)>;
type Step = fn(&mut Side) -> Fallible<Sample>;

impl Side {
    fn filled(dir: PathBuf, window: u64, session: &'static str, turns: u64) -> Fallible<Self> {
        let (mut worker, _) = Worker::open(&dir, window)?;
        worker.fill(session, turns)?;
        Ok(Self { worker, dir, window, session, turns })
    }

    /// One of the sessions in a copy of this side's log. Both workers are new afterwards.
    fn copy(&mut self, dir: PathBuf, session: &'static str, turns: u64) -> Fallible<Self> {
        self.worker.shut_down()?;
        copy_folder(&self.dir, &dir)?;
        self.worker = Worker::open(&self.dir, self.window)?.0;
        let (worker, _) = Worker::open(&dir, self.window)?;
        Ok(Self { worker, dir, window: self.window, session, turns })
    }

    fn turn(&mut self) -> Fallible<Cost> {
        self.turns += 1;
        self.worker.ask(&format!("turn {} {}", self.session, self.turns))
    }

    fn warm_turn(&mut self) -> Fallible<Sample> {
        Ok(vec![("warm_turn", self.turn()?)])
    }

    /// A turn has to wait for the index, so that wait is given by itself.
    fn turn_after_restart(&mut self) -> Fallible<Sample> {
        self.worker.shut_down()?;
        let (worker, open) = Worker::open(&self.dir, self.window)?;
        self.worker = worker;
        let index = self.worker.ask("await-index")?;
        let turn = self.turn()?;
        Ok(vec![
            ("restart_open", open),
            ("restart_index", index),
            ("restart_turn", turn),
            ("restart_all", open.then(index).then(turn)),
        ])
    }

    fn turn_after_another_sessions(&mut self) -> Fallible<Sample> {
        self.worker.ask(&format!("turn other {}", self.turns))?;
        self.warm_turn()
    }

    fn turn_after_deletion_elsewhere(&mut self) -> Fallible<Sample> {
        self.worker.ask(&format!("turn other {}", self.turns))?;
        self.worker.ask(&format!("delete other {}", self.turns))?;
        self.warm_turn()
    }
}

fn copy_folder(from: &Path, to: &Path) -> Fallible {
    for entry in WalkDir::new(from) {
        let entry = entry?;
        let copy = to.join(entry.path().strip_prefix(from)?);
        if entry.file_type().is_dir() {
            std::fs::create_dir(&copy)?;
        } else {
            std::fs::copy(entry.path(), &copy)?;
            // Or writing it out would slow the turns that are measured next.
            std::fs::File::open(&copy)?.sync_all()?;
        }
    }
    Ok(())
}

/// The samples of so many whole cycles, for each side.
fn measure(mut sides: [(&mut Side, Step); 2], cycles: u64) -> Fallible<[Vec<Sample>; 2]> {
    for (side, _) in &mut sides {
        while !side.turn()?.made_summary {}
    }
    let mut samples = [Vec::new(), Vec::new()];
    let mut cycles_left = [cycles; 2];
    while cycles_left != [0, 0] {
        for (place, (side, step)) in sides.iter_mut().enumerate() {
            if cycles_left[place] == 0 {
                continue;
            }
            let sample = step(side)?;
            if sample.last().is_some_and(|(_, cost)| cost.made_summary) {
                cycles_left[place] -= 1;
            }
            samples[place].push(sample);
        }
    }
    Ok(samples)
}

fn print_means(
    key: &str,
    names: [&str; 2],
    samples: &[Vec<Sample>; 2],
    value: impl Fn(&Sample) -> f64,
) {
    let mean = |side: &Vec<Sample>| side.iter().map(&value).sum::<f64>() / side.len() as f64;
    let [first, second] = samples.each_ref().map(mean);
    say!("{key}_{} {first:.2}", names[0]);
    say!("{key}_{} {second:.2}", names[1]);
    say!("{key}_ratio {:.2}", second / first);
}

fn compare(logs: &str, early: &mut Side, late: &mut Side, step: Step, cycles: u64) -> Fallible {
    let samples = measure([(early, step), (late, step)], cycles)?;
    let names = ["early", "late"];
    for (place, (phase, _)) in samples[0][0].iter().enumerate() {
        let key = format!("{logs}_{phase}");
        print_means(&format!("{key}_ms"), names, &samples, |it| it[place].1.ms);
        print_means(&format!("{key}_read_kb"), names, &samples, |it| it[place].1.read_kb);
        print_means(&format!("{key}_memory_mb"), names, &samples, |it| it[place].1.memory_mb);
    }
    Ok(())
}

pub fn run(options: &Options) -> Fallible {
    let Options { ref dir, early, late, cycles, window } = *options;
    std::fs::create_dir_all(dir)?;
    let steps: [(&str, Step); 2] = [("warm", Side::warm_turn), ("cold", Side::turn_after_restart)];
    let mut long = Side::filled(dir.join("long"), window, "long", late)?;

    // Measuring adds turns, so each comparison gets a new short session.
    for (session, step) in steps {
        let mut short = Side::filled(dir.join(format!("own-{session}")), window, session, early)?;
        compare("own_log", &mut short, &mut long, step, cycles)?;
        short.worker.shut_down()?;
    }
    for (session, step) in steps {
        long.worker.fill(session, early)?;
        let mut short = long.copy(dir.join(format!("same-{session}")), session, early)?;
        compare("same_log", &mut short, &mut long, step, cycles)?;
        short.worker.shut_down()?;
    }

    // In a log that has grown this much, the first deletion would set off a compaction in the
    // background, whose reads would be counted as the turns'.
    long.worker.fill("other", 1)?;
    long.worker.ask("delete other 1")?;
    long.worker.ask("compact")?;
    let mut twin = long.copy(dir.join("twin"), long.session, long.turns)?;
    let sides: [(_, Step); 2] = [
        (&mut long, Side::turn_after_another_sessions),
        (&mut twin, Side::turn_after_deletion_elsewhere),
    ];
    let samples = measure(sides, cycles)?;
    print_means("deletion_elsewhere_read_kb", ["without", "with"], &samples, |it| it[0].1.read_kb);
    twin.worker.shut_down()?;
    long.worker.shut_down()
}
