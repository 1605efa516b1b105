use std::sync::LazyLock;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Dispatch, Event, Metadata, Subscriber};

/// Runs `work` so that nothing it traces is recorded. Replay runs workflow code in this way.
pub fn quietly<T>(work: impl FnOnce() -> T) -> T {
    // `Dispatch::none` is unknown to the callsite cache: a callsite that is first met under it
    // would stay off for good.
    static DEAF: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(Deaf));
    match LevelFilter::current() {
        LevelFilter::OFF => work(),
        _ => tracing::dispatcher::with_default(&DEAF, work),
    }
}

struct Deaf;

impl Subscriber for Deaf {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::OFF)
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
