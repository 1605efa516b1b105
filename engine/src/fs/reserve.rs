//! File descriptors that are set aside for logs, since sockets can use up all the others.
//!
//! The limit is the process's, so all of its logs share one reserve. It exists while any is locked.

use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

const RESERVED_DESCRIPTORS: usize = 16;

static RESERVE: Mutex<Weak<Reserve>> = Mutex::new(Weak::new());

pub(super) struct Reserve {
    placeholders: Mutex<Vec<File>>,
}

impl Reserve {
    /// Keeps the reserve in being until the result is dropped.
    pub fn hold() -> Arc<Self> {
        let mut shared = RESERVE.lock();
        let reserve =
            shared.upgrade().unwrap_or_else(|| Arc::new(Self { placeholders: Mutex::default() }));
        *shared = Arc::downgrade(&reserve);
        reserve.fill();
        reserve
    }

    fn current() -> Option<Arc<Self>> {
        RESERVE.lock().upgrade()
    }

    fn fill(&self) {
        let mut placeholders = self.placeholders.lock();
        while cfg!(unix)
            && placeholders.len() < RESERVED_DESCRIPTORS
            && let Ok(placeholder) = File::open("/dev/null")
        {
            placeholders.push(placeholder);
        }
    }
}

/// Calls `open`, and draws on the reserve if the process is out of descriptors. If that is used up
/// too, the error is of the kind `ResourceBusy`.
pub(crate) fn draw_if_needed<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let shortage = match open() {
        Err(error) if is_out_of_descriptors(&error) => error,
        outcome => return outcome,
    };
    if let Some(reserve) = Reserve::current() {
        // The lock keeps `fill` from taking back what is freed here. Other threads may still take it.
        let mut placeholders = reserve.placeholders.lock();
        while let Some(placeholder) = placeholders.pop() {
            drop(placeholder);
            match open() {
                Err(error) if is_out_of_descriptors(&error) => {}
                outcome => return outcome,
            }
        }
    }
    Err(io::Error::new(io::ErrorKind::ResourceBusy, shortage))
}

/// Dropped right after a descriptor is closed, it takes that one back into the reserve.
pub(super) struct Refill;

impl Drop for Refill {
    fn drop(&mut self) {
        if let Some(reserve) = Reserve::current() {
            reserve.fill();
        }
    }
}

#[cfg(unix)]
pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

#[cfg(not(unix))]
pub(crate) fn is_out_of_descriptors(_: &io::Error) -> bool {
    false
}
