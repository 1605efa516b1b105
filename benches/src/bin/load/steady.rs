use std::path::Path;
use std::time::Duration;

use cairnflow_benches::builder;
use cairnflow_engine::time::seconds;
use tokio::time::Instant;

use crate::Fallible;
use crate::chain::run_chain;
use crate::measure::{id_prefix, in_lanes, memory_mb};

const STEPS: u64 = 10;
const IN_FLIGHT: u64 = 1000;
const REPORTS: u64 = 10;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);

/// Starts runs at a fixed rate. A run's time counts from when it was due, so that a stall shows.
pub async fn run(dir: &Path, duration_s: u64, runs_per_s: u64, retention_s: u64) -> Fallible {
    let engine = builder().retention(seconds(retention_s)).open(dir).await?;
    let (began, runs) = (Instant::now(), duration_s.saturating_mul(runs_per_s).div_ceil(REPORTS));
    let prefix = id_prefix();
    for report in 0..REPORTS {
        let client = engine.client();
        let load = in_lanes(runs, IN_FLIGHT, move |index| {
            let (client, number) = (client.clone(), report * runs + index);
            async move {
                let due = began + Duration::from_secs_f64(number as f64 / runs_per_s as f64);
                tokio::time::sleep_until(due).await;
                run_chain(&client, prefix, number, STEPS).await.map(|()| due.elapsed())
            }
        });
        let (mut rss, mut disk) = (0.0, 0);
        let timings = tokio::select! {
            biased;
            failure = watch_peaks(dir, &mut rss, &mut disk) => return failure,
            timings = load => timings?,
        };
        let (at, disk, p99) = (began.elapsed().as_secs(), disk >> 20, timings.percentile_ms(99));
        say!("at_s {at} rss_mb {rss:.0} disk_mb {disk} p99_ms {p99:.1}");
    }
    Ok(engine.shutdown().await?)
}

async fn watch_peaks(dir: &Path, rss_mb: &mut f64, disk_bytes: &mut u64) -> Fallible {
    loop {
        *rss_mb = rss_mb.max(memory_mb("VmRSS")?);
        *disk_bytes = bytes_in(dir).max(*disk_bytes);
        tokio::time::sleep(SAMPLE_INTERVAL).await;
    }
}

/// A file that compaction removes meanwhile counts as nothing.
fn bytes_in(dir: &Path) -> u64 {
    let files = walkdir::WalkDir::new(dir).into_iter().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}
