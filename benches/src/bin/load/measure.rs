use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use cairnflow_engine::Timestamp;
use tokio::task::JoinSet;

use crate::Fallible;

pub struct Timings {
    pub total: Duration,
    /// Small, so that a million add little to the memory that is measured.
    sorted_ms: Vec<f32>,
}

impl Timings {
    pub fn percentile_ms(&self, percent: usize) -> f64 {
        let rank = (self.sorted_ms.len() * percent).div_ceil(100).max(1);
        self.sorted_ms.get(rank - 1).map_or(0.0, |latency| f64::from(*latency))
    }
}

/// Calls `job` for each number below `count`, `in_flight` at a time. Each call says how long it took.
pub async fn in_lanes<F>(
    count: u64,
    in_flight: u64,
    job: impl Fn(u64) -> F + Send + Sync + 'static,
) -> Fallible<Timings>
where
    F: Future<Output = Fallible<Duration>> + Send,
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
                latencies.push(job(number).await?.as_secs_f32() * 1000.0);
            }
            Fallible::Ok(latencies)
        });
    }
    let mut sorted = Vec::<f32>::new();
    while let Some(latencies) = lanes.join_next().await {
        sorted.extend(latencies??);
    }
    let total = began.elapsed();
    sorted.sort_unstable_by(f32::total_cmp);
    Ok(Timings { total, sorted_ms: sorted })
}

pub async fn timed(work: impl Future<Output = Fallible>) -> Fallible<Duration> {
    let began = Instant::now();
    work.await.map(|()| began.elapsed())
}

/// Sets this invocation's run ids apart from any that the folder holds already.
pub fn id_prefix() -> u64 {
    Timestamp::from(SystemTime::now()).as_millis()
}

pub fn print_peak_rss() -> Fallible {
    say!("peak_rss_mb {:.1}", memory_mb("VmHWM")?);
    Ok(())
}

pub fn memory_mb(field: &str) -> Fallible<f64> {
    let status = std::fs::read_to_string("/proc/self/status")
        .map_err(|error| format!("measuring memory needs Linux's /proc: {error}"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix(" kB"));
    let value = value.ok_or_else(|| format!("/proc/self/status has no {field}"))?;
    Ok(value.trim_start_matches(':').trim().parse::<f64>()? / 1024.0)
}
