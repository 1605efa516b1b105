//! A clustered catalog of toolsets, and a gateway to them, on gRPC and Redis.
//!
//! A [`Registry`] is one node. A [`Provider`] offers a toolset through it, and a [`RegistryClient`]
//! finds toolsets and gives them to agents.
//!
//! ```no_run
//! use cairnflow_redis::Redis;
//! use cairnflow_registry::{Provider, Registry, RegistryClient};
//! use cairnflow_runtime::{Access, Toolset};
//!
//! # async fn example(tools: Toolset) -> Result<(), Box<dyn std::error::Error>> {
//! let redis = Redis::connect("localhost:6379").await?;
//! let node = Registry::builder(redis.clone()).listen(":9090", Access::loopback()).await?;
//!
//! let client = RegistryClient::new(["localhost:9090"])?;
//! let provider = Provider::builder(client.clone(), redis, tools).name("data-tools").start().await?;
//! let for_an_agent = client.toolset("data-tools", "data.remote").await?;
//! # Ok(())
//! # }
//! ```

mod catalog;
mod client;
mod error;
mod node;
mod provider;
mod store;
mod wire;

pub use catalog::{ToolSpec, ToolsetSpec, ToolsetSummary};
pub use client::RegistryClient;
pub use error::RegistryError;
pub use node::{Registry, RegistryBuilder};
pub use provider::{Provider, ProviderBuilder};
pub use store::CatalogStore;

/// The service's definition, from which a client in any language can be built.
pub const PROTO: &str = include_str!("../proto/registry.proto");
