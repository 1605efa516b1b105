//! Accepting connections, as sockets that fail once their connection must close.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{Stream, stream};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, Sleep, sleep};

use crate::connections::{CHECK_INTERVAL, Connections, Place};
use crate::{Budget, Connection};

/// Connections that the system holds until they are accepted.
const BACKLOG: i32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// A request can wait for any time with nothing to send, and its client's machine may be gone.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));
/// Else the system takes megabytes, and a client that reads slowly looks like one that does not read.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 128 << 10;

/// How one listener treats its connections.
#[derive(Debug, Clone, Default)]
pub struct Terms {
    /// Requests for this path are served even when others are refused.
    pub health_path: Option<&'static str>,
    /// Whether a connection that has been used may be idle until its place is needed.
    pub keeps_idle: bool,
    /// The memory of responses. While it is short, clients that do not read are dropped sooner.
    pub unsent: Option<Budget>,
}

/// A listening socket whose connections count among those of the process.
pub struct Listener {
    socket: TcpListener,
    connections: Arc<Connections>,
    terms: Terms,
}

impl Listener {
    /// Takes over a socket that is bound.
    pub fn new(socket: TcpListener, terms: Terms) -> io::Result<Self> {
        SockRef::from(&socket).listen(BACKLOG)?;
        Ok(Self { socket, connections: Connections::of_process(), terms })
    }

    /// All connections to come.
    pub fn into_stream(self) -> impl Stream<Item = io::Result<Socket>> {
        stream::unfold(self, async |listener| Some((Ok(listener.accept().await), listener)))
    }

    /// The next connection, once there is a place for it.
    pub(crate) async fn accept(&self) -> Socket {
        loop {
            match self.socket.accept().await {
                Ok((stream, peer)) => {
                    if let Err(error) = tune(&stream) {
                        tracing::debug!(%peer, %error, "a socket keeps its default options");
                    }
                    let place = self.connections.admit(peer, self.terms.clone()).await;
                    return Socket::new(stream, place);
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::debug!(%error, "a connection cannot be accepted now");
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE)
}

/// An accepted connection. One task must do both its reading and its writing.
pub struct Socket<S = TcpStream> {
    // It is closed before its place is given to another.
    stream: S,
    place: Place,
    next_check: Pin<Box<Sleep>>,
}

impl<S> Socket<S> {
    pub(crate) fn new(stream: S, place: Place) -> Self {
        Self { stream, place, next_check: Box::pin(sleep(CHECK_INTERVAL)) }
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.place.connection
    }

    /// Turns a wait into an error if the connection must close, and else sees to it that it is asked again.
    fn unless_overdue<T>(
        &mut self,
        task: &mut Context<'_>,
        polled: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if polled.is_ready() {
            return polled;
        }
        if let Some(reason) = self.connection().reason_to_close(task.waker()) {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, reason)));
        }
        while self.next_check.as_mut().poll(task).is_ready() {
            self.next_check.as_mut().reset(Instant::now() + CHECK_INTERVAL);
        }
        Poll::Pending
    }

    fn after_write(
        &mut self,
        task: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.connection().note_write(written.is_pending());
        self.unless_overdue(task, written)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(task, buffer);
        self.unless_overdue(task, read)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(task, bytes);
        self.after_write(task, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(task, slices);
        self.after_write(task, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}

#[cfg(feature = "grpc")]
impl tonic::transport::server::Connected for Socket {
    type ConnectInfo = Connection;

    fn connect_info(&self) -> Connection {
        self.connection().clone()
    }
}
