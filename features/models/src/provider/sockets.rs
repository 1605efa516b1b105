//! Each call under way has a socket, and the process has only so many.

use cairnflow_runtime::engine::activity::off_the_clock;
use cairnflow_runtime::open_files::{SocketPermit, Sockets};
use futures_util::{Stream, StreamExt};

/// Waits for a socket. The provider has not been asked yet, so no timeout of the call runs meanwhile.
pub(crate) async fn reserve(sockets: &Sockets) -> SocketPermit {
    match sockets.try_reserve() {
        Some(permit) => permit,
        None => off_the_clock(sockets.reserve()).await,
    }
}

/// Keeps the permit for as long as the stream that reads from its socket.
pub(crate) fn holding<S: Stream>(events: S, permit: SocketPermit) -> impl Stream<Item = S::Item> {
    events.inspect(move |_| {
        let _held = &permit;
    })
}
