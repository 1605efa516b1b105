//! The conformance suite, on the log's views and on a second implementation.

use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::Timestamp;
use cairnflow_runtime::prompt::PromptOverride;
use cairnflow_runtime::testing::check_stores;
use parking_lot::Mutex;

use crate::support::*;

#[derive(Clone, Default)]
pub struct Plain(Arc<Mutex<Tables>>);

#[derive(Default)]
struct Tables {
    sessions: Vec<Session>,
    runs: Vec<RunRecord>,
    events: Vec<HookEvent>,
    memory: BTreeMap<(String, String), Vec<MemoryEvent>>,
    overrides: Vec<PromptOverride>,
    keeps_repeats: bool,
}

fn page<T>(
    items: impl Iterator<Item = T>,
    after: Option<&str>,
    limit: usize,
) -> Result<store::Page<T>> {
    let skipped = after.map_or(0, |after| after.parse().unwrap());
    let mut rest = items.skip(skipped);
    let items = rest.by_ref().take(limit).collect();
    if limit == 0 {
        Err(Error::invalid("page size", "zero"))
    } else {
        Ok(store::Page::new(items, rest.next().map(|_| (skipped + limit).to_string())))
    }
}

#[async_trait]
impl SessionStore for Plain {
    async fn delete(&self, id: &str) -> Result<()> {
        self.0.lock().sessions.retain(|session| session.id != id);
        Ok(())
    }
    async fn create(&self, id: &str) -> Result<Session> {
        let sessions = &mut self.0.lock().sessions;
        if sessions.iter().all(|session| session.id != id) {
            sessions.push(Session::new(id, Timestamp::from_millis(1)));
        }
        Ok(sessions.iter().find(|session| session.id == id).unwrap().clone())
    }
    async fn end(&self, id: &str) -> Result<Session> {
        let sessions = &mut self.0.lock().sessions;
        let session = sessions
            .iter_mut()
            .find(|session| session.id == id)
            .ok_or(Error::SessionNotFound(id.to_owned()))?;
        session.ended_at = Some(Timestamp::from_millis(2));
        Ok(session.clone())
    }
    async fn get(&self, id: &str) -> Result<Option<Session>> {
        Ok(self.0.lock().sessions.iter().find(|session| session.id == id).cloned())
    }
    async fn list(&self, after: Option<&str>, limit: usize) -> Result<store::Page<Session>> {
        page(self.0.lock().sessions.iter().cloned(), after, limit)
    }
}

#[async_trait]
impl RunStore for Plain {
    async fn delete(&self, run_id: &str) -> Result<()> {
        self.0.lock().runs.retain(|record| record.run_id != run_id);
        Ok(())
    }
    async fn put(&self, record: &RunRecord) -> Result<()> {
        let runs = &mut self.0.lock().runs;
        match runs.iter_mut().find(|known| known.run_id == record.run_id) {
            Some(known) => *known = record.clone(),
            None => runs.push(record.clone()),
        }
        Ok(())
    }
    async fn get(&self, run_id: &str) -> Result<Option<RunRecord>> {
        Ok(self.0.lock().runs.iter().find(|record| record.run_id == run_id).cloned())
    }
    async fn list(
        &self,
        filter: &RunFilter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<store::Page<RunRecord>> {
        page(
            self.0.lock().runs.iter().rev().filter(|record| filter.admits(record)).cloned(),
            after,
            limit,
        )
    }
}

#[async_trait]
impl RunLog for Plain {
    async fn delete(&self, run_id: &str) -> Result<()> {
        self.0.lock().events.retain(|event| event.run_id != run_id);
        Ok(())
    }
    async fn append(&self, event: &HookEvent) -> Result<()> {
        let mut tables = self.0.lock();
        if tables.keeps_repeats || tables.events.iter().all(|known| known.id != event.id) {
            // Through JSON, as a database would have it.
            tables.events.push(serde_json::from_value(json!(event)).unwrap());
        }
        Ok(())
    }
    async fn list(
        &self,
        run_id: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<store::Page<HookEvent>> {
        page(
            self.0.lock().events.iter().filter(|event| event.run_id == run_id).cloned(),
            after,
            limit,
        )
    }
}

#[async_trait]
impl MemoryStore for Plain {
    async fn delete(&self, agent_id: &str, run_id: &str) -> Result<()> {
        self.0.lock().memory.remove(&(agent_id.to_owned(), run_id.to_owned()));
        Ok(())
    }
    async fn append(&self, agent_id: &str, run_id: &str, event: &MemoryEvent) -> Result<()> {
        let mut tables = self.0.lock();
        let events = tables.memory.entry((agent_id.to_owned(), run_id.to_owned())).or_default();
        if events.iter().all(|known| known.id != event.id) {
            events.push(serde_json::from_value(json!(event)).unwrap());
        }
        Ok(())
    }
    async fn load(&self, agent_id: &str, run_id: &str) -> Result<Vec<MemoryEvent>> {
        Ok(self
            .0
            .lock()
            .memory
            .get(&(agent_id.to_owned(), run_id.to_owned()))
            .cloned()
            .unwrap_or_default())
    }
}

#[async_trait]
impl PromptStore for Plain {
    async fn delete_for_session(&self, id: &str) -> Result<()> {
        self.0.lock().overrides.retain(|entry| entry.scope.session_id.as_deref() != Some(id));
        Ok(())
    }
    async fn add(&self, entry: &PromptOverride) -> Result<()> {
        self.0.lock().overrides.push(entry.clone());
        Ok(())
    }
    async fn history(&self, prompt_id: &str) -> Result<Vec<PromptOverride>> {
        Ok(self
            .0
            .lock()
            .overrides
            .iter()
            .filter(|entry| entry.prompt_id == prompt_id)
            .cloned()
            .collect())
    }
}

fn all_in(plain: &Plain) -> CustomStores {
    CustomStores::new()
        .sessions(plain.clone())
        .runs(plain.clone())
        .run_log(plain.clone())
        .memory(plain.clone())
        .prompts(plain.clone())
}

#[tokio::test]
async fn the_logs_views_conform() {
    check_stores(CustomStores::new()).await;
}

#[tokio::test]
async fn a_second_implementation_conforms() {
    check_stores(all_in(&Plain::default())).await;
}

#[tokio::test]
#[should_panic(expected = "the run log")]
async fn the_suite_catches_a_store_that_keeps_repeats() {
    let plain = Plain::default();
    plain.0.lock().keeps_repeats = true;
    check_stores(all_in(&plain)).await;
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_added_later_is_filled_from_the_log_and_learns_of_parking() {
    let plain = Plain::default();
    let world = World::launch(app(agent([Plan::calls([work("a", 10)])]))).await;
    let events = world.hooks_of("r").await;
    let world = world.crash(Runtime::builder().stores(all_in(&plain))).await;
    world.advance(seconds(1)).await;
    world.flush().await.unwrap();
    assert_eq!(world.status("r").await, RunStatus::Parked);
    assert_eq!(plain.0.lock().events, events);
}

#[tokio::test(start_paused = true)]
async fn retention_and_deleting_a_session_both_reach_the_copies_in_other_stores() {
    for is_retention in [true, false] {
        let plain = Plain::default();
        let builder = app(agent([])).stores(all_in(&plain));
        let world =
            World::launch(if is_retention { builder.retention(days(1)) } else { builder }).await;
        world.advance(hours(23)).await;
        assert_eq!(plain.0.lock().runs.len(), 1);
        if is_retention {
            world.advance(hours(8)).await;
        } else {
            world.engine().attach("r").delete().await.unwrap();
            world.delete_session("s").await.unwrap();
        }
        assert!(world.run().describe().await.is_err());
        let tables = plain.0.lock();
        assert!(tables.runs.is_empty() && tables.events.is_empty() && tables.memory.is_empty());
    }
}

/// A run log whose every write takes this long.
struct Slow(Plain, std::time::Duration);

#[async_trait]
impl RunLog for Slow {
    async fn append(&self, event: &HookEvent) -> Result<()> {
        tokio::time::sleep(self.1).await;
        RunLog::append(&self.0, event).await
    }
    async fn list(
        &self,
        run_id: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<store::Page<HookEvent>> {
        RunLog::list(&self.0, run_id, after, limit).await
    }
    async fn delete(&self, run_id: &str) -> Result<()> {
        RunLog::delete(&self.0, run_id).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_lags_does_not_write_back_what_retention_has_deleted() {
    let plain = Plain::default();
    let stores = CustomStores::new().run_log(Slow(plain.clone(), minutes(1)));
    let world = World::launch(app(agent([])).stores(stores).retention(seconds(10))).await;
    world.advance(hours(1)).await;
    assert!(matches!(world.run().describe().await, Err(Error::RunNotFound(_))));
    assert_eq!(plain.0.lock().events, []);
}

#[tokio::test(start_paused = true)]
async fn a_fresh_log_that_reuses_a_run_id_replaces_that_runs_copies() {
    let plain = Plain::default();
    let stores = || CustomStores::new().run_log(plain.clone()).memory(plain.clone());
    let old = World::launch(app(agent([Plan::calls([work("old", 0)])])).stores(stores())).await;
    old.flush().await.unwrap();
    drop(old);

    let world = World::launch(app(agent([])).stores(stores())).await;
    world.flush().await.unwrap();
    let world = world.restart(app(agent([]))).await;
    let logged = world.hooks_of("r").await;
    assert_eq!(plain.0.lock().events, logged);
    let remembered = world.stores().memory.load(MAIN.id(), "r").await.unwrap();
    assert_eq!(MemoryStore::load(&plain, MAIN.id(), "r").await.unwrap(), remembered);
}
