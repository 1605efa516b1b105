//! Sending something large a piece at a time, so that a deletion stops what a client has not read yet.

use axum::body::Bytes;
use cairnflow_engine::client::Scope;
use cairnflow_engine::{Client, Cursor, Error, Result};
use cairnflow_listener::Share;
use futures_util::{Stream, stream};

/// Anything up to this size is sent whole, and needs no share of the budget.
pub(super) const PIECE_BYTES: usize = 64 << 10;

/// What the bytes were made from.
pub(super) enum Origin {
    Run(String),
    Event(Cursor),
}

impl Origin {
    async fn is_deleted(&self, engine: &Client) -> bool {
        let error = match self {
            Self::Run(id) => engine.attach(id.as_str()).describe().await.err(),
            // A subscription cannot begin after an event that is gone.
            Self::Event(cursor) => {
                engine.subscribe(Scope::All).after(*cursor).stored_only().await.err()
            }
        };
        matches!(error, Some(Error::Deleted | Error::NotFound { .. }))
    }
}

struct Unsent {
    engine: Client,
    origin: Option<Origin>,
    /// The origin existed after this deletion.
    checked_at: Cursor,
    rest: Bytes,
    _share: Share,
}

impl Unsent {
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        // An engine that has stopped deletes nothing, and what was answered before should arrive.
        if let Some(origin) = &self.origin
            && let Ok(deletion) = self.engine.last_deletion().await
            && deletion != self.checked_at
        {
            if origin.is_deleted(&self.engine).await {
                return Err(Error::Deleted);
            }
            self.checked_at = deletion;
        }
        // A copy, since a slice would keep all of the bytes after their share has been given back.
        let piece = Bytes::copy_from_slice(&self.rest.split_to(self.rest.len().min(PIECE_BYTES)));
        Ok(Some((piece, self)))
    }
}

/// The error breaks the connection, so the client cannot take a part for the whole.
pub(super) fn in_pieces(
    engine: Client,
    origin: Option<Origin>,
    bytes: Bytes,
    share: Share,
) -> impl Stream<Item = Result<Bytes>> + Send {
    let unsent = Unsent { engine, origin, checked_at: Cursor::START, rest: bytes, _share: share };
    stream::try_unfold(unsent, Unsent::next_piece)
}
