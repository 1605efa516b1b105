//! Where sessions, run records, events, memory and prompt overrides are read from.
//!
//! The log is the only truth, and by default each store is a view of it. A store of your own for
//! runs, the run log or memory is fed from the log, at least once and a little later; one for
//! sessions or prompts is written to directly. [`crate::testing::check_stores`] tests any of them.

mod filter;
mod memory;
mod prompts;
mod run_log;
mod runs;
mod sessions;

use std::sync::Arc;

use cairnflow_engine::client::{Content, LogEvent, Scope};
use cairnflow_engine::{Client, Cursor};
use futures_util::{Stream, TryStreamExt};
use serde::de::DeserializeOwned;

pub use cairnflow_engine::client::Page;
pub use filter::RunFilter;
pub use memory::{Memory, MemoryEvent, MemoryStore};
pub use prompts::PromptStore;
pub use run_log::RunLog;
pub use runs::{RunRecord, RunStatus, RunStore};
pub use sessions::{Session, SessionStore};

use crate::error::{Error, Result};

/// The stores that a runtime reads from.
#[derive(Clone)]
#[non_exhaustive]
pub struct Stores {
    /// Sessions.
    pub sessions: Arc<dyn SessionStore>,
    /// Run records.
    pub runs: Arc<dyn RunStore>,
    /// Each run's hook events.
    pub run_log: Arc<dyn RunLog>,
    /// What agents remember of their runs.
    pub memory: Arc<dyn MemoryStore>,
    /// Prompt overrides.
    pub prompts: Arc<dyn PromptStore>,
}

/// The stores to use in place of the log's own views.
#[derive(Clone, Default)]
#[must_use = "a choice of stores does nothing until a runtime or client is given it"]
pub struct CustomStores {
    pub(crate) sessions: Option<Arc<dyn SessionStore>>,
    pub(crate) runs: Option<Arc<dyn RunStore>>,
    pub(crate) run_log: Option<Arc<dyn RunLog>>,
    pub(crate) memory: Option<Arc<dyn MemoryStore>>,
    prompts: Option<Arc<dyn PromptStore>>,
}

impl CustomStores {
    /// None: all are views of the log.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn has_copies_of_runs(&self) -> bool {
        self.runs.is_some() || self.run_log.is_some() || self.memory.is_some()
    }

    /// Keeps sessions in this store.
    pub fn sessions(self, store: impl SessionStore) -> Self {
        Self { sessions: Some(Arc::new(store)), ..self }
    }

    /// Feeds run records to this store, and reads them from it.
    pub fn runs(self, store: impl RunStore) -> Self {
        Self { runs: Some(Arc::new(store)), ..self }
    }

    /// Feeds hook events to this store, and reads pages of them from it.
    pub fn run_log(self, store: impl RunLog) -> Self {
        Self { run_log: Some(Arc::new(store)), ..self }
    }

    /// Feeds memory to this store, and reads it from there.
    pub fn memory(self, store: impl MemoryStore) -> Self {
        Self { memory: Some(Arc::new(store)), ..self }
    }

    /// Keeps prompt overrides in this store.
    pub fn prompts(self, store: impl PromptStore) -> Self {
        Self { prompts: Some(Arc::new(store)), ..self }
    }
}

/// All that it takes to get [`Stores`] for a client. It holds no client itself, since the engine
/// holds it.
#[derive(Default)]
pub(crate) struct StoreSetup {
    pub custom: CustomStores,
    overrides: Arc<prompts::KnownOverrides>,
}

impl StoreSetup {
    pub fn new(custom: CustomStores) -> Self {
        Self { custom, ..Self::default() }
    }

    pub fn on(&self, client: Client) -> Stores {
        let (view, custom) =
            (Arc::new(LogView { client, overrides: self.overrides.clone() }), self.custom.clone());
        Stores {
            sessions: custom.sessions.unwrap_or_else(|| view.clone()),
            runs: custom.runs.unwrap_or_else(|| view.clone()),
            run_log: custom.run_log.unwrap_or_else(|| view.clone()),
            memory: custom.memory.unwrap_or_else(|| view.clone()),
            prompts: custom.prompts.unwrap_or_else(|| view.clone()),
        }
    }
}

/// Every store, as a view of the log.
pub(crate) struct LogView {
    client: Client,
    overrides: Arc<prompts::KnownOverrides>,
}

impl LogView {
    pub fn new(client: Client) -> Self {
        Self { client, overrides: Arc::default() }
    }

    /// What a named stream holds after a cursor.
    async fn read<T: DeserializeOwned>(
        &self,
        stream: &str,
        after: Cursor,
    ) -> Result<impl Stream<Item = Result<(LogEvent, T)>> + use<T>> {
        let events = self
            .client
            .subscribe(Scope::Stream(stream.into()))
            .after(after)
            .skip_deleted()
            .stored_only()
            .await?;
        Ok(events.err_into().try_filter_map(async |event| {
            let Content::Published { event: published, .. } = &event.content else {
                return Ok(None);
            };
            let value = published.payload.decode()?;
            Ok(Some((event, value)))
        }))
    }
}

pub(crate) fn parse_cursor(after: Option<&str>) -> Result<Option<Cursor>> {
    Ok(after.map(str::parse).transpose()?)
}

fn check_page_size(limit: usize) -> Result<()> {
    if limit == 0 { Err(Error::invalid("page size", "it is zero")) } else { Ok(()) }
}

/// Collects a page, reading one item further to learn whether another follows.
async fn page_of<T>(
    items: impl Stream<Item = Result<(Cursor, T)>>,
    limit: usize,
) -> Result<Page<T>> {
    check_page_size(limit)?;
    let mut found: Vec<_> =
        futures_util::StreamExt::take(items, limit.saturating_add(1)).try_collect().await?;
    let has_more = found.len() > limit;
    found.truncate(limit);
    let next = found.last().filter(|_| has_more).map(|(cursor, _)| cursor.to_string());
    Ok(Page::new(found.into_iter().map(|(_, item)| item).collect(), next))
}

impl std::fmt::Debug for Stores {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stores").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for CustomStores {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CustomStores").finish_non_exhaustive()
    }
}

fn read_only() -> Error {
    Error::store_fault("a view of the log is written to by runs alone")
}
