//! What a fork copies of a run.

use std::collections::{BTreeSet, VecDeque};

use crate::error::{Error, Result};
use crate::history::ops::Op;
use crate::history::state::RunState;
use crate::history::{Beginning, Command, Decision, Entry, Event, ForkOrigin, History, Opening};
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

        let (mut steps, mut undecided) = (Vec::new(), VecDeque::new());
        for item in entries[first..].iter() {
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
        match unrepeatable(state, &steps) {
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
            ForkOrigin { run_id: self.opening.run_id.clone(), steps: self.steps.len() as u64 };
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

/// What is pending after these steps that only the original run may go on with.
fn unrepeatable(
    mut state: RunState,
    steps: &[(Timestamp, Event, Decision)],
) -> Option<&'static str> {
    let mut signals_out = BTreeSet::new();
    for (at, event, decision) in steps {
        state.apply(&event.clone().into(), 0, *at, &mut ());
        state.apply(&Entry::Decision(decision.clone()), 0, *at, &mut ());
        if let Event::SignalSent { op, .. } = event {
            signals_out.remove(op);
        }
        signals_out.extend(decision.commands.iter().filter_map(|command| match command {
            Command::SendSignal { op, .. } => Some(*op),
            _ => None,
        }));
    }
    let pending = state.ops.iter().filter(|_| !steps.is_empty()).find_map(|(_, op)| match op {
        Op::Child(_) => Some("a child is open there"),
        Op::Activity(activity) if activity.options.at_most_once => {
            Some("an at-most-once activity is pending there")
        }
        _ => None,
    });
    pending.or((!signals_out.is_empty()).then_some("a signal to another run is on its way there"))
}
