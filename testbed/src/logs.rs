use std::cell::RefCell;
use std::io::Write;
use std::marker::PhantomData;
use std::sync::Once;

use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::prelude::*;

thread_local! {
    static CAPTURED: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

/// All that any crate traces on this thread, at any level, while this lives.
pub struct Logs(PhantomData<*const ()>);

impl Logs {
    /// Begins capturing.
    pub fn capture() -> Self {
        // One subscriber for the process: `tracing` caches what a thread without one has met as off.
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let is_captured = dynamic_filter_fn(|_, _| CAPTURED.with_borrow(Option::is_some));
            let layer = tracing_subscriber::fmt::layer()
                .with_span_events(FmtSpan::CLOSE)
                .with_writer(|| Sink);
            tracing_subscriber::registry().with(layer.with_filter(is_captured)).init();
        });
        CAPTURED.set(Some(Vec::new()));
        Self(PhantomData)
    }

    /// What has been captured.
    pub fn text(&self) -> String {
        CAPTURED
            .with_borrow(|bytes| String::from_utf8_lossy(bytes.as_deref().unwrap()).into_owned())
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        CAPTURED.set(None);
    }
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        CAPTURED.with_borrow_mut(|all| all.iter_mut().for_each(|all| all.extend(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
