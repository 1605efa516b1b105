//! Waiting for the engine's index, which is down while the disk is full.

use std::time::Duration;

use cairnflow_engine as engine;

use crate::error::{Error, Result};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Repeats a read of an activity for as long as the engine is unavailable. Failing would use up the
/// activity's few attempts within seconds, and end the run. Its timeout still applies.
pub(crate) async fn outlast_outage<T, F>(read: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    loop {
        match read().await {
            Err(Error::Engine(engine::Error::Unavailable(_))) => {}
            outcome => return outcome,
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
