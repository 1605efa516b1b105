//! One session with a server: its handshake, and its requests.

use std::pin::pin;
use std::time::Duration;

use cairnflow_runtime::ToolCallMeta;
use cairnflow_runtime::open_files::SocketPermit;
use rmcp::model::{
    CancelledNotificationParam, ClientRequest, GetExtensions, ProgressNotificationParam,
    ProtocolVersion, RequestId, RequestMetaObject, ServerResult,
};
use rmcp::service::{PeerRequestOptions, RunningService};
use rmcp::transport::Transport;
use rmcp::{ClientLifecycleMode, ClientServiceExt, Peer, RoleClient};
use tokio::sync::{OnceCell, mpsc};
use tokio_util::sync::CancellationToken;

use super::builder::{Settings, Target};
use super::elicitation::Elicitor;
use super::faults::{self, Fault};
use super::transport::{self, ProgressSink, Watched};
use crate::McpError;

/// Progress that a call has not taken yet. More is dropped.
const WAITING_PROGRESS: usize = 256;
/// How long a call that was given up keeps its socket for telling the server so.
const CANCEL_WAIT: Duration = Duration::from_secs(10);

/// The ways to begin a session, newest first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Handshake {
    /// `server/discover`, and `initialize` if the server does not know that.
    #[default]
    Discover,
    Initialize,
    LegacySse,
}

pub(super) struct Connection {
    peer: Peer<RoleClient>,
    service: parking_lot::Mutex<Option<RunningService<RoleClient, Elicitor>>>,
    /// Nothing more will be received.
    ended: CancellationToken,
    /// New requests should not use it, though those under way may still be answered.
    doubted: CancellationToken,
    pub listed: OnceCell<()>,
}

impl Connection {
    /// Tries `first`, and then each older handshake that the failure points to.
    pub async fn open(
        settings: &Settings,
        first: Handshake,
    ) -> Result<(Self, Handshake), McpError> {
        let (mut handshake, is_http) = (first, matches!(settings.target, Target::Http(_)));
        let negotiate = async {
            loop {
                let error = match Box::pin(Self::open_by(settings, handshake)).await {
                    Ok(connection) => return Ok((connection, handshake)),
                    Err(error) => error,
                };
                handshake = match (handshake, &error, &settings.target) {
                    (Handshake::LegacySse, ..) | (_, _, Target::Sse(_)) => return Err(error),
                    (_, McpError::Http { status: 400 | 404 | 405, .. }, _) if is_http => {
                        Handshake::LegacySse
                    }
                    // Old servers answer an unknown method with nonsense, or exit.
                    (Handshake::Discover, McpError::Malformed(_) | McpError::Refused { .. }, _)
                    | (Handshake::Discover, McpError::Unreachable(_), Target::Stdio(_)) => {
                        Handshake::Initialize
                    }
                    _ => return Err(error),
                };
            }
        };
        let limit = settings.connect_timeout;
        let too_slow =
            |_| McpError::Unreachable(format!("the handshake took longer than {limit:?}"));
        tokio::time::timeout(limit, negotiate).await.map_err(too_slow)?
    }

    async fn open_by(settings: &Settings, handshake: Handshake) -> Result<Self, McpError> {
        match (&settings.target, handshake) {
            (Target::Stdio(program), _) => {
                let (transport, stderr) = transport::spawn(program, settings)?;
                match Self::over(transport, settings, handshake).await {
                    Err(McpError::Unreachable(reason)) => {
                        Err(McpError::Unreachable(stderr.explain(reason).await))
                    }
                    outcome => outcome,
                }
            }
            (Target::Sse(url), _) | (Target::Http(url), Handshake::LegacySse) => {
                Self::over(
                    transport::LegacySse::open(url, settings).await?,
                    settings,
                    Handshake::Initialize,
                )
                .await
            }
            (Target::Http(url), _) => {
                Self::over(transport::streamable(url, settings)?, settings, handshake).await
            }
        }
    }

    async fn over(
        transport: impl Transport<RoleClient> + 'static,
        settings: &Settings,
        handshake: Handshake,
    ) -> Result<Self, McpError> {
        let mode = match handshake {
            Handshake::Discover => ClientLifecycleMode::Auto {
                preferred_versions: vec![ProtocolVersion::V_2026_07_28],
                legacy_version: Some(ProtocolVersion::V_2025_11_25),
            },
            _ => ClientLifecycleMode::Initialize,
        };
        let ended = CancellationToken::new();
        let serving = settings
            .elicitor
            .clone()
            .serve_with_lifecycle(Watched::new(transport, ended.clone()), mode);
        // rmcp's task would keep the caller's span open for as long as the session lasts.
        let service = transport::outside_spans(serving).await.map_err(faults::of_handshake)?;
        let (peer, doubted) = (service.peer().clone(), ended.child_token());
        Ok(Self { peer, service: Some(service).into(), ended, doubted, listed: OnceCell::new() })
    }

    pub fn is_lost(&self) -> bool {
        self.doubted.is_cancelled()
    }

    /// Whether it speaks the protocol of 2026 or later.
    pub fn is_modern(&self) -> bool {
        self.peer.peer_info().is_some_and(|server| !server.protocol_version.has_initialize())
    }

    pub fn has_tools(&self) -> bool {
        self.peer.peer_info().is_none_or(|server| server.capabilities.tools.is_some())
    }

    pub fn instructions(&self) -> Option<String> {
        self.peer.peer_info()?.instructions.clone()
    }

    pub async fn close(&self) {
        let service = self.service.lock().take();
        self.ended.cancel();
        if let Some(service) = service {
            drop(service.cancel().await);
        }
    }

    /// Progress restarts the wait, and is shown as the output of `call`. A request that is given up
    /// on, also by dropping this future, is canceled at the server.
    pub async fn ask(
        &self,
        mut request: ClientRequest,
        meta: RequestMetaObject,
        call: Option<&ToolCallMeta>,
        settings: &Settings,
        socket: Option<SocketPermit>,
    ) -> Result<ServerResult, Fault> {
        let (sink, mut progress) = mpsc::channel(WAITING_PROGRESS);
        request.extensions_mut().insert(ProgressSink(sink));
        let options = PeerRequestOptions::no_options().with_meta(meta);
        let Ok(sent) = self.peer.send_cancellable_request(request, options).await else {
            self.doubted.cancel();
            return Err(Fault::SessionGone);
        };
        let mut unanswered = Unanswered { peer: &self.peer, id: Some(sent.id.clone()), socket };
        let mut response = pin!(sent.await_response());
        let answer = loop {
            tokio::select! {
                biased;
                Some(news) = progress.recv() => show(news, call).await,
                answer = &mut response => break answer.map_err(faults::of_request),
                () = settings.elicitor.idle_for(settings.idle_timeout) => {
                    return Err(Fault::Other(McpError::Timeout(settings.idle_timeout)));
                }
            }
        };
        unanswered.id = None;
        if let Err(Fault::SessionGone | Fault::Other(McpError::OutcomeUnknown(_))) = answer {
            self.doubted.cancel();
        }
        answer
    }
}

async fn show(news: ProgressNotificationParam, call: Option<&ToolCallMeta>) {
    let Some(call) = call else { return };
    let total = news.total.map(|total| format!("/{total}")).unwrap_or_default();
    let message = news.message.map(|message| format!(" {message}")).unwrap_or_default();
    // It is only for show, so the call goes on without it.
    drop(call.output("progress", format!("{}{total}{message}\n", news.progress)).await);
}

struct Unanswered<'a> {
    peer: &'a Peer<RoleClient>,
    id: Option<RequestId>,
    socket: Option<SocketPermit>,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let (Some(id), Ok(runtime)) = (self.id.take(), tokio::runtime::Handle::try_current()) {
            let notice =
                CancelledNotificationParam::new(Some(id), Some("no longer wanted".to_owned()));
            let (peer, socket) = (self.peer.clone(), self.socket.take());
            runtime.spawn(async move {
                let _socket = socket;
                drop(tokio::time::timeout(CANCEL_WAIT, peer.notify_cancelled(notice)).await);
            });
        }
    }
}
