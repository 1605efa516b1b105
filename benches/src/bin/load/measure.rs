use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use cairnflow_engine::Timestamp;
use tokio::task::JoinSet;

use crate::Fallible;

pub struct Timings {
    pub total: Duration,
    sorted: Vec<Duration>,
}

impl Timings {
    pub fn percentile_ms(&self, percent: usize) -> f64 {
        let rank = (self.sorted.len() * percent).div_ceil(100).max(1);
        self.sorted.get(rank - 1).map_or(0.0, |latency| latency.as_secs_f64() * 1000.0)
    }
}

/// Calls `job` for each number below `count`, `in_flight` at a time, and times each call.
pub async fn in_lanes<F>(
    count: u64,
    in_flight: u64,
    job: impl Fn(u64) -> F + Send + Sync + 'static,
) -> Fallible<Timings>
where
    F: Future<Output = Fallible> + Send,
{
    let (job, next, began) = (Arc::new(job), Arc::new(AtomicU64::new(0)), Instant::now());
    let mut lanes = JoinSet::new();
    for _ in 0..in_flight.min(count) {
        let (job, next) = (job.clone(), next.clone());
        lanes.spawn(async move {
            let mut latencies = Vec::new();
            while let Some(number) =
                Some(next.fetch_add(1, Ordering::Relaxed)).filter(|number| *number < count)
            {
                let began = Instant::now();
                job(number).await?;
                latencies.push(began.elapsed());
            }
            Fallible::Ok(latencies)
        });
    }
    let mut sorted = Vec::new();
    while let Some(latencies) = lanes.join_next().await {
        sorted.extend(latencies??);
    }
    let total = began.elapsed();
    sorted.sort_unstable();
    Ok(Timings { total, sorted })
}

/// Sets this invocation's run ids apart from any that the folder holds already.
pub fn id_prefix() -> u64 {
    Timestamp::from(SystemTime::now()).as_millis()
}

pub fn print_peak_rss() -> Fallible {
    let status = std::fs::read_to_string("/proc/self/status")
        .map_err(|error| format!("peak memory needs Linux's /proc: {error}"))?;
    let field =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    let kibibytes: f64 = field.ok_or("/proc/self/status has no VmHWM")?.parse()?;
    println!("peak_rss_mb {:.1}", kibibytes / 1024.0);
    Ok(())
}
