//! Rebuilding a machine from its history, away from the core.

use std::collections::VecDeque;
use std::time::Duration;

use super::link::Link;
use crate::Name;
use crate::history::record::RunKey;
use crate::history::{Chain, Event, ParkReason};
use crate::log::{Reader, Seq};
use crate::workflow::{Machine, Replay, Workflows};

const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(super) struct Order {
    pub key: RunKey,
    pub head: Seq,
    pub workflow: Name,
}

pub(super) struct Loaded {
    pub key: RunKey,
    /// The machine, and the events up to the order's head that it has yet to decide.
    pub outcome: Result<(Machine, VecDeque<Event>), ParkReason>,
}

pub(super) fn load_all(link: &Link, orders: Vec<Order>) -> Vec<Loaded> {
    let mut reader = link.view.reader();
    let load_one =
        |order: Order| Loaded { key: order.key, outcome: load_patiently(link, &mut reader, order) };
    orders.into_iter().map(load_one).collect()
}

/// Waits out a lack of file descriptors, for which a run must not be parked.
fn load_patiently(
    link: &Link,
    reader: &mut Reader,
    order: Order,
) -> Result<(Machine, VecDeque<Event>), ParkReason> {
    loop {
        let error = match load(&link.setup.workflows, reader, order.clone()) {
            Ok(outcome) => return outcome,
            Err(error) => error,
        };
        let may_wait = link.view.folder().fs.blocks() && link.stop_reason.get().is_none();
        if !(error.is_transient() && may_wait) {
            return Err(ParkReason::unreadable(error));
        }
        std::thread::sleep(RETRY_PAUSE);
    }
}

/// The outer error is the log's; the inner one is the code's.
pub(super) fn load(
    workflows: &Workflows,
    reader: &mut Reader,
    order: Order,
) -> crate::Result<Result<(Machine, VecDeque<Event>), ParkReason>> {
    let mut chain = Chain::current(reader, order.key, order.head)?;
    let mut replay = Replay::new(workflows, order.workflow);
    Ok(replay.feed_chain(&mut chain, reader)?.and_then(|()| replay.finish()))
}
