//! Look-up and search of finished runs and named streams. Open runs are in the worker's memory.
//!
//! The index is a pure function of the log. It follows the synced log from a distance, an overlay
//! covers the gap, and whenever it is in doubt it is thrown away and built again.

mod catalog;
mod facts;
mod files;
mod indexer;
mod mark;
mod name_filter;
mod outline;
mod overlay;
mod page;
mod sled_store;
mod store;
mod upkeep;

pub(crate) use catalog::{Catalog, Stage, Unavailable};
pub(crate) use facts::Finished;
pub(crate) use upkeep::{Indexing, refuse_unlocked_worker, wipe_index};
