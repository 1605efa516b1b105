//! What a fork copies of a run.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::error::{Error, Result};
use crate::history::ops::Op;
use crate::history::state::{OpObserver, RunState};
use crate::history::{
    Beginning, Command, Decision, Entry, Event, ForkOrigin, History, HistoryEntry, OpId, Opening,
};
use crate::limits::{LimitExceeded, STEP_BYTES};
use crate::random::Random;
use crate::telemetry::start_span;
use crate::{Name, Payload, Timestamp};

/// The steps to copy, and what the run was like before them.
pub(crate) struct Prefix {
    opening: Opening,
    beginning: Beginning,
    steps: Vec<(Timestamp, Event, Decision)>,
}

impl Prefix {
    /// The first `count` steps since the workflow function last began.
    pub fn of(history: &History, count: u64) -> Result<Self> {
        let refuse = |reason: &str| Error::invalid(format!("fork point {count}"), reason);
        let entries = history.entries();
        let mut beginnings =
            entries.iter().enumerate().filter_map(|(index, item)| match &item.entry {
                Entry::Event(Event::Started(beginning)) => Some((index, beginning)),
                _ => None,
            });
        let (first, beginning) =
            beginnings.next_back().ok_or_else(|| refuse("the history has no start"))?;

        let mut opening = history.opening().clone();
        let mut state = RunState::new(&opening, 0, Timestamp::default());
        entries[..first].iter().for_each(|item| state.apply(&item.entry, 0, item.at, &mut ()));
        opening.options.labels = state.extra().labels.clone();
        opening.options.trace = start_span(&opening.workflow).1;

        let steps = copiable_steps(&entries[first..]);
        let steps =
            usize::try_from(count).ok().and_then(|count| steps.get(..count)).ok_or_else(|| {
                refuse(&format!("the run has taken {} steps that can be copied", steps.len()))
            })?;
        let size = |(_, event, decision): &(_, &Event, &Decision)| {
            (event.size() + decision.commands.iter().map(Command::size).sum::<usize>()) as u64
        };
        LimitExceeded::check(
            "the history to copy",
            "bytes",
            steps.iter().map(size).sum(),
            STEP_BYTES,
        )?;
        let steps: Vec<_> = steps
            .iter()
            .map(|&(at, event, decision)| (at, event.clone(), decision.clone()))
            .collect();
        match obstacles(state, steps.iter().map(|(_, event, decision)| (event, decision)))
            .last()
            .flatten()
        {
            Some(reason) => Err(refuse(reason)),
            None => Ok(Self { opening, beginning: (**beginning).clone(), steps }),
        }
    }

    /// The original's opening, with the labels that the fork begins with.
    pub fn opening(&self) -> &Opening {
        &self.opening
    }

    pub fn input(&self) -> &Payload {
        &self.beginning.input
    }

    pub fn opening_of_fork(&self, run_id: Name, random: &mut Random) -> Opening {
        let origin =
            ForkOrigin { run_id: self.opening.run_id.clone(), step: self.steps.len() as u64 };
        Opening {
            run_id,
            uid: random.uid(),
            parent: None,
            forked_from: Some(origin),
            ..self.opening.clone()
        }
    }

    /// The copied entries, with their original times.
    pub fn entries(&self) -> impl Iterator<Item = (Timestamp, Entry)> {
        self.steps.iter().flat_map(|(at, event, decision)| {
            [(*at, event.clone().into()), (*at, Entry::Decision(decision.clone()))]
        })
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}

impl History {
    /// The latest step at which a [fork](crate::RunHandle::fork) of it can be made.
    #[doc(hidden)]
    pub fn latest_fork_point(&self) -> u64 {
        let state = RunState::new(self.opening(), 0, Timestamp::default());
        let steps = copiable_steps(self.current())
            .into_iter()
            .map(|(_, event, decision)| (event, decision));
        obstacles(state, steps)
            .zip(1..)
            .filter(|(obstacle, _)| obstacle.is_none())
            .last()
            .map_or(0, |(_, step)| step)
    }
}

/// Each event with its decision, but for the one that ends the run.
fn copiable_steps(entries: &[HistoryEntry]) -> Vec<(Timestamp, &Event, &Decision)> {
    let (mut steps, mut undecided) = (Vec::new(), VecDeque::new());
    for item in entries {
        match &item.entry {
            Entry::Event(event) => undecided.push_back(event),
            Entry::Decision(decision)
                if !matches!(decision.commands.last(), Some(Command::Finish(_))) =>
            {
                steps.extend(undecided.pop_front().map(|event| (item.at, event, decision)));
            }
            _ => {}
        }
    }
    steps
}

/// After each step, what is pending that only the original run may go on with.
fn obstacles<'a>(
    mut state: RunState,
    steps: impl Iterator<Item = (&'a Event, &'a Decision)>,
) -> impl Iterator<Item = Option<&'static str>> {
    let (mut signals_out, mut pending) = (BTreeSet::new(), Unrepeatable::default());
    steps.map(move |(event, decision)| {
        for entry in [event.clone().into(), Entry::Decision(decision.clone())] {
            state.apply(&entry, 0, Timestamp::default(), &mut pending);
        }
        if let Event::SignalSent { op, .. } = event {
            signals_out.remove(op);
        }
        signals_out.extend(decision.commands.iter().filter_map(|command| match command {
            Command::SendSignal { op, .. } => Some(*op),
            _ => None,
        }));
        let of_signal =
            (!signals_out.is_empty()).then_some("a signal to another run is on its way there");
        pending.0.values().next().copied().or(of_signal)
    })
}

#[derive(Default)]
struct Unrepeatable(BTreeMap<OpId, &'static str>);

impl OpObserver for Unrepeatable {
    fn left(&mut self, id: OpId, _: &Op) {
        self.0.remove(&id);
    }

    fn entered(&mut self, id: OpId, op: &Op) {
        self.0.extend(match op {
            Op::Child(_) => Some((id, "a child is open there")),
            Op::Activity(activity) if activity.options.is_at_most_once() => {
                Some((id, "an at-most-once activity is pending there"))
            }
            _ => None,
        });
    }
}
