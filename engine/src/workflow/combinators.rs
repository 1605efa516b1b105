//! Joining and racing. The order in which branches are polled decides the order of commands, so it
//! is part of the scheduling rules, and no other crate's release may change it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context as Task, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::future::maybe_done;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::Context;
use crate::Failure;

/// The winner of a [race](Context::race).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Either<A, B> {
    /// The first future won.
    First(A),
    /// The second future won.
    Second(B),
}

impl Context {
    /// Waits for whichever future finishes first, and drops the other: a losing activity, timer or
    /// child is canceled, and a losing signal stays queued. Pass `&mut future` to keep it going.
    ///
    /// If both are ready when the race begins, the first wins.
    pub fn race<A: Future, B: Future>(
        &self,
        first: A,
        second: B,
    ) -> impl Future<Output = Either<A::Output, B::Output>> + use<A, B> {
        race(first, second)
    }

    /// Waits for both futures.
    pub fn join<A: Future, B: Future>(
        &self,
        first: A,
        second: B,
    ) -> impl Future<Output = (A::Output, B::Output)> + use<A, B> {
        join(first, second)
    }

    /// Waits for all the futures, and returns their outputs in the order given.
    pub fn join_all<I: IntoIterator<Item = F>, F: Future>(
        &self,
        futures: I,
    ) -> impl Future<Output = Vec<F::Output>> + use<I, F> {
        join_all(futures.into_iter().map(|future| Box::pin(future)).collect())
    }

    /// Gives `future` this long: `None` means that time ran out, and the future was dropped. Fails
    /// if the run is canceled while the future is still pending.
    pub fn timeout<F: Future>(
        &self,
        limit: Duration,
        future: F,
    ) -> impl Future<Output = Result<Option<F::Output>, Failure>> + use<F> {
        let timer = self.sleep(limit);
        async move {
            match race(future, timer).await {
                Either::First(output) => Ok(Some(output)),
                Either::Second(fired) => fired.map(|()| None),
            }
        }
    }
}

async fn race<A: Future, B: Future>(first: A, second: B) -> Either<A::Output, B::Output> {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|task| match first.as_mut().poll(task) {
        Poll::Ready(output) => Poll::Ready(Either::First(output)),
        Poll::Pending => second.as_mut().poll(task).map(Either::Second),
    })
    .await
}

async fn join<A: Future, B: Future>(first: A, second: B) -> (A::Output, B::Output) {
    let (mut first, mut second) = (pin!(maybe_done(first)), pin!(maybe_done(second)));
    poll_fn(|task| {
        let both_done =
            first.as_mut().poll(task).is_ready() & second.as_mut().poll(task).is_ready();
        let outputs =
            both_done.then(|| first.as_mut().take_output().zip(second.as_mut().take_output()));
        outputs.flatten().map_or(Poll::Pending, Poll::Ready)
    })
    .await
}

/// The branches that were woken, in the order in which they were.
struct Woken {
    branches: Mutex<VecDeque<usize>>,
    parent: AtomicWaker,
}

struct BranchWaker(usize, Arc<Woken>);

impl Wake for BranchWaker {
    fn wake(self: Arc<Self>) {
        self.1.branches.lock().push_back(self.0);
        self.1.parent.wake();
    }
}

/// Each branch has its own waker, so an event costs the same however many branches there are.
async fn join_all<F: Future + Unpin>(futures: Vec<F>) -> Vec<F::Output> {
    if futures.is_empty() {
        return Vec::new();
    }
    let mut left = futures.len();
    let woken =
        Arc::new(Woken { branches: Mutex::new((0..left).collect()), parent: AtomicWaker::new() });
    let waker_of = |index| Waker::from(Arc::new(BranchWaker(index, woken.clone())));
    let mut pending: Vec<_> = futures
        .into_iter()
        .zip(0..)
        .map(|(future, index)| Some((future, waker_of(index))))
        .collect();
    let mut outputs: Vec<_> = pending.iter().map(|_| None).collect();
    poll_fn(|task| {
        woken.parent.register(task.waker());
        // Branches woken meanwhile wait for the next poll, so that a spinning one is noticed.
        let round = std::mem::take(&mut *woken.branches.lock());
        for index in round {
            if let Some((future, waker)) = &mut pending[index]
                && let Poll::Ready(output) =
                    std::pin::Pin::new(future).poll(&mut Task::from_waker(waker))
            {
                (pending[index], outputs[index]) = (None, Some(output));
                left -= 1;
            }
        }
        if left == 0 { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    outputs.into_iter().flatten().collect()
}
