//! Sees messages in the order of the wire. rmcp hands each notification to a task of its own, so
//! through it progress could come out of order, or after its result.

use std::collections::HashMap;

use rmcp::RoleClient;
use rmcp::model::{
    ClientJsonRpcMessage, GetExtensions, GetMeta, JsonRpcMessage, ProgressNotificationParam,
    ProgressToken, ServerJsonRpcMessage, ServerNotification,
};
use rmcp::transport::Transport;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Among a request's extensions, says where its progress goes.
#[derive(Clone)]
pub struct ProgressSink(pub mpsc::Sender<ProgressNotificationParam>);

pub struct Watched<T> {
    transport: T,
    sinks: HashMap<ProgressToken, ProgressSink>,
    ended: Option<DropGuard>,
}

impl<T> Watched<T> {
    /// `ended` is canceled as soon as nothing more can be received.
    pub fn new(transport: T, ended: CancellationToken) -> Self {
        Self { transport, sinks: HashMap::new(), ended: Some(ended.drop_guard()) }
    }
}

impl<T: Transport<RoleClient>> Transport<RoleClient> for Watched<T> {
    type Error = T::Error;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), T::Error>> + Send + 'static {
        if let JsonRpcMessage::Request(sent) = &message {
            if self.sinks.len() == self.sinks.capacity() {
                self.sinks.retain(|_, sink| !sink.0.is_closed());
            }
            let sink = sent.request.extensions().get::<ProgressSink>().cloned();
            self.sinks.extend(sent.request.get_meta().get_progress_token().zip(sink));
        }
        self.transport.send(message)
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            let Some(message) = self.transport.receive().await else {
                self.ended = None;
                return None;
            };
            let JsonRpcMessage::Notification(received) = &message else { return Some(message) };
            let ServerNotification::ProgressNotification(progress) = &received.notification else {
                return Some(message);
            };
            if let Some(sink) = self.sinks.get(&progress.params.progress_token) {
                drop(sink.0.try_send(progress.params.clone()));
            }
        }
    }

    fn close(&mut self) -> impl Future<Output = Result<(), T::Error>> + Send {
        self.transport.close()
    }
}
