use async_trait::async_trait;
use cairnflow_runtime::engine::Timestamp;
use cairnflow_runtime::engine::time::{Clock, SystemClock};
use cairnflow_runtime::store::{Page, Session, SessionStore};
use cairnflow_runtime::{Error, Result};
use mongodb::bson::{Document, doc};

use crate::Mongo;
use crate::collection::{failed, malformed, millis, unless_duplicate};

fn session_of(document: &Document) -> Result<Session> {
    let time =
        |field| document.get_i64(field).map(|millis| Timestamp::from_millis(millis.unsigned_abs()));
    let mut session = Session::new(
        document.get_str("session_id").map_err(malformed)?,
        time("created_at").map_err(malformed)?,
    );
    session.ended_at = time("ended_at").ok();
    Ok(session)
}

impl Mongo {
    async fn known_session(&self, id: &str) -> Result<Session> {
        SessionStore::get(self, id).await?.ok_or_else(|| Error::SessionNotFound(id.to_owned()))
    }
}

#[async_trait]
impl SessionStore for Mongo {
    async fn create(&self, id: &str) -> Result<Session> {
        let session = doc! {"session_id": id, "created_at": millis(SystemClock.now())};
        unless_duplicate(self.sessions.documents.insert_one(session).await)?;
        self.known_session(id).await
    }

    async fn end(&self, id: &str) -> Result<Session> {
        let (active, ended) = (
            doc! {"session_id": id, "ended_at": null},
            doc! {"ended_at": millis(SystemClock.now())},
        );
        self.sessions.documents.update_one(active, doc! {"$set": ended}).await.map_err(failed)?;
        self.known_session(id).await
    }

    async fn get(&self, id: &str) -> Result<Option<Session>> {
        let found =
            self.sessions.documents.find_one(doc! {"session_id": id}).await.map_err(failed)?;
        found.as_ref().map(session_of).transpose()
    }

    async fn list(&self, after: Option<&str>, limit: usize) -> Result<Page<Session>> {
        let page = self.sessions.page_by_time(doc! {}, ("created_at", 1), after, limit).await?;
        Ok(Page::new(page.items.iter().map(session_of).collect::<Result<_>>()?, page.next))
    }

    async fn delete(&self, id: &str) -> Result<()> {
        self.sessions.delete(doc! {"session_id": id}).await
    }
}
