//! What passes between the driver and its worker, as lines of JSON.

use std::path::PathBuf;

use cairnflow_simulation::Fact;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Start the clients.
    Work,
    /// Take every free descriptor, and each that comes free, as a flood of connections would.
    HogDescriptors,
    FreeDescriptors,
    /// Answer once the index and compaction work again.
    Recover,
    BackUp(PathBuf),
    /// Bring the open runs to their end, and shut down.
    Finish,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    Fact(Fact),
    /// The ids of all runs, as the index and the core know them after the opening.
    Listed(Vec<String>),
    /// Sent steadily, so that a fault ends even if it brings all work to a halt.
    Tick,
    /// A client's call has failed, and the client repeats its job.
    Refused(String),
    Recovered,
    BackedUp(Result<(), String>),
}
