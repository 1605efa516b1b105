use async_trait::async_trait;
use cairnflow_engine::{Cursor, Timestamp};
use futures_util::TryStreamExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LogView, Page, page_of, parse_cursor};
use crate::error::{Error, Result};

/// A conversation, which groups runs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Session {
    /// Its id.
    pub id: String,
    /// When it was created.
    #[schemars(with = "u64")]
    pub created_at: Timestamp,
    /// When it was ended, if it has been.
    #[schemars(with = "Option<u64>")]
    pub ended_at: Option<Timestamp>,
}

impl Session {
    /// An active session.
    pub fn new(id: impl Into<String>, created_at: Timestamp) -> Self {
        Self { id: id.into(), created_at, ended_at: None }
    }
}

/// Keeps sessions.
#[async_trait]
pub trait SessionStore: Send + Sync + 'static {
    /// Creates the session unless it exists, and returns it as it stands, even if it has ended.
    async fn create(&self, id: &str) -> Result<Session>;

    /// Ends the session unless it has ended. An unknown one is [`Error::SessionNotFound`].
    async fn end(&self, id: &str) -> Result<Session>;

    /// The session, if it exists.
    async fn get(&self, id: &str) -> Result<Option<Session>>;

    /// Up to `limit` sessions, oldest first. A limit of zero is an error.
    async fn list(&self, after: Option<&str>, limit: usize) -> Result<Page<Session>>;

    /// Deletes the session, if it exists.
    async fn delete(&self, id: &str) -> Result<()>;
}

/// Holds an id for each attempt to create a session. The session's own stream says which counts.
const ALL_SESSIONS: &str = "cairnflow.sessions";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Change {
    /// Says where to look for an entry in the list, should a crash come before `Created`.
    Creating,
    Created {
        listed_at: Cursor,
    },
    Ended,
}

fn stream_of(id: &str) -> String {
    format!("cairnflow.session/{id}")
}

impl LogView {
    /// The first creation and the first end count, so racing callers need no lock.
    async fn session(&self, id: &str) -> Result<Option<(Session, Cursor)>> {
        let changes = self.read::<Change>(&stream_of(id), Cursor::START).await?;
        let add =
            async |known: Option<(Session, Cursor)>,
                   (event, change): (cairnflow_engine::client::LogEvent, _)| {
                Ok(match (known, change) {
                    (None, Change::Created { listed_at }) => {
                        Some((Session::new(id, event.at), listed_at))
                    }
                    (Some((session, listed_at)), Change::Ended) => Some((
                        Session { ended_at: session.ended_at.or(Some(event.at)), ..session },
                        listed_at,
                    )),
                    (known, _) => known,
                })
            };
        changes.try_fold(None, add).await
    }

    async fn change_session(&self, id: &str, change: Change) -> Result<Session> {
        self.client.publish(&stream_of(id), "session", &change).await?;
        SessionStore::get(self, id).await?.ok_or_else(|| Error::SessionNotFound(id.to_owned()))
    }
}

#[async_trait]
impl SessionStore for LogView {
    async fn create(&self, id: &str) -> Result<Session> {
        if let Some((session, _)) = self.session(id).await? {
            return Ok(session);
        }
        self.client.publish(&stream_of(id), "session", &Change::Creating).await?;
        let listed_at = self.client.publish(ALL_SESSIONS, "session", id).await?;
        self.change_session(id, Change::Created { listed_at }).await
    }

    async fn end(&self, id: &str) -> Result<Session> {
        match self.session(id).await? {
            Some((session, _)) if session.ended_at.is_some() => Ok(session),
            Some(_) => self.change_session(id, Change::Ended).await,
            None => Err(Error::SessionNotFound(id.to_owned())),
        }
    }

    async fn get(&self, id: &str) -> Result<Option<Session>> {
        Ok(self.session(id).await?.map(|(session, _)| session))
    }

    async fn list(&self, after: Option<&str>, limit: usize) -> Result<Page<Session>> {
        let ids =
            self.read::<String>(ALL_SESSIONS, parse_cursor(after)?.unwrap_or_default()).await?;
        let sessions = ids.try_filter_map(|(event, id)| async move {
            Ok(self
                .session(&id)
                .await?
                .filter(|(_, listed_at)| *listed_at == event.cursor)
                .map(|(session, cursor)| (cursor, session)))
        });
        page_of(sessions, limit).await
    }

    async fn delete(&self, id: &str) -> Result<()> {
        let changes: Vec<_> =
            self.read::<Change>(&stream_of(id), Cursor::START).await?.try_collect().await?;
        let Some(((first, _), (last, _))) = changes.first().zip(changes.last()) else {
            return Ok(());
        };
        let listed_at = |(_, change): &(_, Change)| {
            if let Change::Created { listed_at } = change { Some(*listed_at) } else { None }
        };
        let mut entries: Vec<_> = changes.iter().filter_map(listed_at).collect();
        if changes.iter().filter(|(_, change)| matches!(change, Change::Creating)).count()
            > entries.len()
        {
            let all = self.read::<String>(ALL_SESSIONS, first.cursor).await?;
            entries = all
                .try_filter_map(async |(event, listed)| Ok((listed == id).then_some(event.cursor)))
                .try_collect()
                .await?;
        }
        for entry in entries {
            self.client.delete_events(ALL_SESSIONS, entry..=entry).await?;
        }
        Ok(self.client.delete_events(&stream_of(id), ..=last.cursor).await.map(drop)?)
    }
}
