//! How the process's open files are shared out, so that sockets cannot take those that the log needs.
//!
//! Incoming connections get three eighths of the limit, model calls a quarter and MCP calls an eighth.
//! The limit is read once, when a share is first needed.

use std::sync::{Arc, LazyLock};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// More would not be used, and child processes inherit the limit.
const MAX_OPEN_FILES: u64 = 65_536;
const MIN_OPEN_FILES: u64 = 64;

static LIMIT: LazyLock<usize> =
    LazyLock::new(|| soft_limit().clamp(MIN_OPEN_FILES, MAX_OPEN_FILES) as usize);
static MODEL_SOCKETS: LazyLock<Pool> = LazyLock::new(|| Pool::new(*LIMIT / 4));
static MCP_SOCKETS: LazyLock<Pool> = LazyLock::new(|| Pool::new(*LIMIT / 8));

/// Raises the soft limit on open files as far as is allowed and useful. A binary calls it first.
#[cfg(unix)]
pub fn raise_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    /// macOS may refuse more, whatever its hard limit says.
    const OPEN_MAX: u64 = 10_240;
    let maximum = getrlimit(Resource::Nofile).maximum;
    for wanted in [MAX_OPEN_FILES, OPEN_MAX] {
        let wanted = wanted.min(maximum.unwrap_or(u64::MAX));
        let raised = Rlimit { current: Some(wanted), maximum };
        if wanted <= soft_limit() || setrlimit(Resource::Nofile, raised).is_ok() {
            return;
        }
    }
}

/// This system has no such limit.
#[cfg(not(unix))]
pub fn raise_limit() {}

#[cfg(unix)]
fn soft_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}

#[cfg(not(unix))]
fn soft_limit() -> u64 {
    u64::MAX
}

/// How many connections all listeners together may have.
pub fn max_incoming() -> usize {
    *LIMIT * 3 / 8
}

#[derive(Debug, Clone)]
struct Pool {
    size: usize,
    free: Arc<Semaphore>,
}

impl Pool {
    fn new(size: usize) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size)) }
    }
}

/// The sockets that one client may open for its calls. Clones share them.
#[derive(Debug, Clone)]
pub struct Sockets {
    of_client: Pool,
    of_process: Pool,
}

/// The right to one socket, until it is dropped.
#[derive(Debug)]
pub struct SocketPermit {
    _held: [Option<OwnedSemaphorePermit>; 2],
}

impl Sockets {
    /// For a new client of a model.
    pub fn for_model() -> Self {
        Self::within(&MODEL_SOCKETS)
    }

    /// For a new client of an MCP server.
    pub fn for_mcp() -> Self {
        Self::within(&MCP_SOCKETS)
    }

    /// One slow server leaves a quarter of the pool to the others.
    fn within(pool: &Pool) -> Self {
        Self { of_client: Pool::new(pool.size * 3 / 4), of_process: pool.clone() }
    }

    /// A permit, if that takes no waiting.
    pub fn try_reserve(&self) -> Option<SocketPermit> {
        let of_client = self.of_client.free.clone().try_acquire_owned().ok()?;
        let of_process = self.of_process.free.clone().try_acquire_owned().ok()?;
        Some(SocketPermit { _held: [Some(of_client), Some(of_process)] })
    }

    /// Waits for a permit, in the order of asking.
    pub async fn reserve(&self) -> SocketPermit {
        // Neither semaphore is ever closed.
        let of_client = self.of_client.free.clone().acquire_owned().await.ok();
        let of_process = self.of_process.free.clone().acquire_owned().await.ok();
        SocketPermit { _held: [of_client, of_process] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_client_cannot_take_all_sockets_and_all_clients_share_one_bound() {
        let pool = Pool::new(8);
        let (slow, other) = (Sockets::within(&pool), Sockets::within(&pool));
        let of_slow: Vec<_> = std::iter::from_fn(|| slow.try_reserve()).collect();
        assert_eq!(of_slow.len(), 6);
        let of_other: Vec<_> = std::iter::from_fn(|| other.try_reserve()).collect();
        assert_eq!(of_other.len(), 2);
        drop(of_slow);
        assert!(other.try_reserve().is_some());
    }
}
