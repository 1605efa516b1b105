//! MongoDB stores for Cairnflow: sessions, run records, the run log, memory, prompt overrides and
//! the tool registry's catalog.
//!
//! ```no_run
//! # async fn example(agents: cairnflow_runtime::RuntimeBuilder) -> cairnflow_runtime::Result<()> {
//! let mongo = cairnflow_mongo::Mongo::connect("mongodb://localhost:27017", "agents").await?;
//! let runtime = agents.stores(mongo.stores()).open("./data").await?;
//! # Ok(())
//! # }
//! ```
//!
//! Each value is kept as JSON text, beside the fields that it is found by. So no key of yours is
//! ever taken for a path or an operator, and no number loses a digit.

mod catalog;
mod collection;
mod events;
mod indexes;
mod pieces;
mod prompts;
mod runs;
mod sessions;

use cairnflow_runtime::store::CustomStores;
use cairnflow_runtime::{Error, Result};
pub use mongodb;
use mongodb::bson::doc;
use mongodb::options::{ClientOptions, WriteConcern};
use mongodb::{Client, Database};

pub use catalog::Catalog;
use collection::{Collection, failed};

/// A database that holds all the stores. It implements each store's trait, and clones share it.
#[derive(Clone)]
pub struct Mongo {
    sessions: Collection,
    runs: Collection,
    run_log: Collection,
    memory: Collection,
    prompts: Collection,
    toolsets: Collection,
}

impl Mongo {
    /// Connects, and creates the indexes that are missing. Unless the address says otherwise, a write
    /// returns once a majority has it in its journal. A user who may only read can connect too.
    pub async fn connect(address: &str, database: &str) -> Result<Self> {
        // The driver's own words may quote the password.
        let unusable = |error: mongodb::error::Error| match *error.kind {
            mongodb::error::ErrorKind::InvalidArgument { .. } => {
                Error::invalid("MongoDB address", "it is not a well-formed mongodb:// address")
            }
            _ => failed(error),
        };
        let mut options = ClientOptions::parse(address).await.map_err(unusable)?;
        options.write_concern.get_or_insert_with(|| {
            let mut concern = WriteConcern::majority();
            concern.journal = Some(true);
            concern
        });
        Self::in_database(&Client::with_options(options).map_err(unusable)?.database(database))
            .await
    }

    /// Uses a database of a client of your own, and creates the indexes that are missing.
    pub async fn in_database(database: &Database) -> Result<Self> {
        let open = |name, identity, others| Collection::open(database, name, identity, others);
        let newest_first = |mut prefix: mongodb::bson::Document| {
            prefix.extend(doc! {"started_at": -1, "_id": -1});
            prefix
        };
        let searches = [
            doc! {},
            doc! {"session_id": 1},
            doc! {"agent_id": 1},
            doc! {"status": 1},
            doc! {"labels": 1},
        ];
        let prompt_searches = vec![doc! {"prompt_id": 1, "session_id": 1}, doc! {"session_id": 1}];
        Ok(Self {
            sessions: open(
                "sessions",
                doc! {"session_id": 1},
                vec![doc! {"created_at": 1, "_id": 1}],
            )
            .await?,
            runs: open("runs", doc! {"run_id": 1}, searches.map(newest_first).into()).await?,
            run_log: open("run_log", doc! {"run_id": 1, "position": 1}, Vec::new()).await?,
            memory: open("memory", doc! {"run_id": 1, "agent_id": 1, "position": 1}, Vec::new())
                .await?,
            prompts: open("prompts", doc! {"prompt_id": 1, "number": 1}, prompt_searches).await?,
            toolsets: open("toolsets", doc! {"cluster": 1, "name": 1}, Vec::new()).await?,
        })
    }

    /// All five stores of a runtime.
    pub fn stores(&self) -> CustomStores {
        let stores = CustomStores::new().sessions(self.clone()).prompts(self.clone());
        stores.runs(self.clone()).run_log(self.clone()).memory(self.clone())
    }

    /// The catalog of the tool registry's cluster with this name.
    pub fn catalog(&self, cluster: impl Into<String>) -> Catalog {
        Catalog { toolsets: self.toolsets.clone(), cluster: cluster.into() }
    }
}

impl std::fmt::Debug for Mongo {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Mongo").finish_non_exhaustive()
    }
}
