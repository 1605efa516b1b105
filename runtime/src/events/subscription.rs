//! Subscriptions to hook and stream events.

use std::future::ready;
use std::pin::Pin;
use std::task::{Context, Poll};

use cairnflow_engine::Cursor;
use cairnflow_engine::client::SubscribeCall;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};

use super::{HookEvent, Profile, RunNews, StreamEvent, StreamSink};
use crate::Failure;
use crate::error::Result;

/// Events in the order of the log, each once. It reads at its own pace, and never holds up a run.
///
/// An error ends it: subscribe again after the last id.
pub struct Events<T>(BoxStream<'static, Result<T>>);

/// A subscription to stream events.
pub type EventStream = Events<StreamEvent>;
/// A subscription to hook events.
pub type HookStream = Events<HookEvent>;

impl<T: Send + 'static> Events<T> {
    pub(crate) fn empty() -> Self {
        Self(stream::empty().boxed())
    }

    /// The next event. Dropping this future loses none.
    pub async fn next(&mut self) -> Option<Result<T>> {
        self.0.next().await
    }
}

impl EventStream {
    /// Sends each event to `sink`, and closes it when they end or one fails.
    pub async fn forward_to(mut self, sink: impl StreamSink) -> Result<(), Failure> {
        let sent = async {
            while let Some(event) = self.next().await {
                sink.send(&event?).await?;
            }
            Ok(())
        };
        let sent = sent.await;
        sink.close().await;
        sent
    }
}

impl<T> Stream for Events<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.as_mut().poll_next(task)
    }
}

impl<T> std::fmt::Debug for Events<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}

async fn news_of(
    call: SubscribeCall,
    after: Cursor,
) -> Result<BoxStream<'static, Result<RunNews>>> {
    let batches = call.after(after).await?.map(|event| Ok::<_, crate::Error>(RunNews::of(&event?)));
    let news = batches.map_ok(|news| stream::iter(news.into_iter().map(Ok))).try_flatten();
    Ok(news.try_filter(move |news| ready(news.event().id > after)).fuse().boxed())
}

pub(crate) async fn hooks_of(call: SubscribeCall, after: Cursor) -> Result<HookStream> {
    let hook = |news| ready(Ok(if let RunNews::Hook(event) = news { Some(event) } else { None }));
    Ok(Events(news_of(call, after).await?.try_filter_map(hook).boxed()))
}

/// With a `subject` the stream is about that run, and ends with it. Without one it is about all
/// runs that are nobody's child.
pub(crate) async fn events_of(
    call: SubscribeCall,
    subject: Option<String>,
    profile: Profile,
    after: Cursor,
) -> Result<EventStream> {
    let state = (Some(news_of(call, after).await?), subject, profile);
    let events = stream::try_unfold(state, async |(mut source, subject, profile)| {
        while let Some(open) = &mut source
            && let Some(news) = open.try_next().await?
        {
            let (is_subject, has_parent) = (
                subject.as_ref() == Some(&news.event().run_id),
                news.event().parent_run_id.is_some(),
            );
            if is_subject && matches!(news, RunNews::StreamEnd(_)) {
                source = None;
            }
            // A fork has its original's labels until its first step.
            let is_stranger = subject.is_some() && !is_subject && !has_parent;
            if let Some(event) =
                profile.project(news, has_parent && !is_subject).filter(|_| !is_stranger)
            {
                return Ok(Some((event, (source, subject, profile))));
            }
        }
        Ok(None)
    });
    Ok(Events(events.fuse().boxed()))
}
