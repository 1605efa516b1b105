//! Rebuilding a machine from its history, away from the core.

use std::collections::VecDeque;

use super::link::Link;
use crate::Name;
use crate::history::record::RunKey;
use crate::history::{Chain, Event, ParkReason};
use crate::log::{Reader, Seq};
use crate::workflow::{Machine, Replay, Workflows};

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
    let unreadable =
        |error: crate::Error| Err(ParkReason::Unreadable { message: error.to_string() });
    let load_one = |order: Order| Loaded {
        key: order.key,
        outcome: load(&link.setup.workflows, &mut reader, order).unwrap_or_else(unreadable),
    };
    orders.into_iter().map(load_one).collect()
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
