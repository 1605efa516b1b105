//! Joining and racing. The order in which branches are polled decides the order of commands, so it
//! is part of the scheduling rules, and no other crate's release may change it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as Task, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::future::{MaybeDone, maybe_done};
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use pin_project_lite::pin_project;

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
        Join { first: maybe_done(first), second: maybe_done(second) }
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

// An async function would hold each future twice, and so double in size with each level.
pin_project! {
    struct Race<A, B> {
        #[pin]
        second: Option<B>,
        #[pin]
        first: Option<A>,
    }
}

fn race<A: Future, B: Future>(first: A, second: B) -> Race<A, B> {
    Race { first: Some(first), second: Some(second) }
}

impl<A: Future, B: Future> Future for Race<A, B> {
    type Output = Either<A::Output, B::Output>;

    fn poll(self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        let mut race = self.project();
        let both = race.first.as_mut().as_pin_mut().zip(race.second.as_mut().as_pin_mut());
        let Some((first, second)) = both else { return Poll::Pending };
        let winner = match first.poll(task) {
            Poll::Ready(output) => Either::First(output),
            Poll::Pending => Either::Second(std::task::ready!(second.poll(task))),
        };
        race.second.set(None);
        race.first.set(None);
        Poll::Ready(winner)
    }
}

pin_project! {
    struct Join<A: Future, B: Future> {
        #[pin]
        second: MaybeDone<B>,
        #[pin]
        first: MaybeDone<A>,
    }
}

impl<A: Future, B: Future> Future for Join<A, B> {
    type Output = (A::Output, B::Output);

    fn poll(self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        let mut join = self.project();
        let both_done =
            join.first.as_mut().poll(task).is_ready() & join.second.as_mut().poll(task).is_ready();
        let outputs = both_done.then(|| join.first.take_output().zip(join.second.take_output()));
        outputs.flatten().map_or(Poll::Pending, Poll::Ready)
    }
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
                && let Poll::Ready(output) = Pin::new(future).poll(&mut Task::from_waker(waker))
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
