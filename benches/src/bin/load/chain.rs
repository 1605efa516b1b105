use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cairnflow_benches::{CHAIN, Chain, ECHO, builder};
use cairnflow_engine::Builder;
use cairnflow_engine::time::seconds;

use crate::measure::{id_prefix, in_lanes, print_peak_rss};
use crate::{Common, Fallible};

pub async fn run(
    Common { dir, runs }: Common,
    steps: u64,
    in_flight: u64,
    retention: Option<u64>,
) -> Fallible {
    let echoes = Arc::new(AtomicU64::new(0));
    let counter = echoes.clone();
    let counting_echo = move |_, text| {
        counter.fetch_add(1, Ordering::Relaxed);
        async { Ok(text) }
    };
    let builder = retention.map(seconds).into_iter().fold(builder(), Builder::retention);
    let engine = builder.substitute(ECHO, counting_echo).open(dir).await?;
    let (client, prefix, before) = (engine.client(), id_prefix(), engine.stats().await?);

    let timings = in_lanes(runs, in_flight, move |number| {
        let input = Chain::numbered(number, steps);
        let start = client.start(CHAIN, &input).id(format!("chain-{prefix}-{number}"));
        async move {
            let output = start.await?.result().await?;
            if output == input.text {
                Ok(())
            } else {
                Err(format!("run {number} returned {output:?}").into())
            }
        }
    });
    let (timings, after) = (timings.await?, engine.stats().await?);
    engine.shutdown().await?;

    let (expected, ran) = (runs.saturating_mul(steps), echoes.load(Ordering::Relaxed));
    if ran != expected {
        return Err(format!(
            "{ran} activities ran, not {expected}; does the folder hold unfinished runs?"
        )
        .into());
    }
    println!("steps_per_s {:.0}", expected as f64 / timings.total.as_secs_f64());
    println!("p50_ms {:.2}", timings.percentile_ms(50));
    println!("p99_ms {:.2}", timings.percentile_ms(99));
    println!("syncs {}", after.syncs - before.syncs);
    println!("log_bytes {}", after.log_bytes - before.log_bytes);
    print_peak_rss()
}
