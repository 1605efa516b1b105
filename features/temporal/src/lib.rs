//! Runs Cairnflow's workflows and agents on Temporal, unchanged.
//!
//! ```no_run
//! use cairnflow_runtime::store::CustomStores;
//! use cairnflow_runtime::{RuntimeBuilder, RuntimeClient};
//! use cairnflow_temporal::Temporal;
//!
//! # async fn example(agents: RuntimeBuilder, stores: CustomStores) -> cairnflow_runtime::Result<()> {
//! let temporal = Temporal::builder("localhost:7233").task_queue("support").connect().await?;
//! // In a worker:
//! let runtime = agents.stores(stores.clone()).launch_on(temporal.worker()).await?;
//! // In a process that only starts and steers runs:
//! let client = RuntimeClient::new(temporal.client(), stores);
//! # Ok(())
//! # }
//! ```
//!
//! The project's `docs/scaling.md` lists all that differs from the embedded engine.

mod client;
mod connection;
mod run;
mod wire;
mod worker;

pub use connection::{Temporal, TemporalBuilder, Tls};
pub use worker::{Worker, WorkerBuilder};
