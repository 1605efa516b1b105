use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cairnflow_benches::{CHAIN, Chain, ECHO, builder};
use cairnflow_engine::Client;

use crate::measure::{Timings, id_prefix, in_lanes, print_peak_rss, timed};
use crate::{Common, Fallible};

pub async fn run(Common { dir, runs }: Common, steps: u64, in_flight: u64) -> Fallible {
    let echoes = Arc::new(AtomicU64::new(0));
    let counter = echoes.clone();
    let counting_echo = move |_, text| {
        counter.fetch_add(1, Ordering::Relaxed);
        async { Ok(text) }
    };
    let engine = builder().substitute(ECHO, counting_echo).open(dir).await?;
    let before = engine.stats().await?;
    let timings = run_chains(engine.client(), runs, steps, in_flight).await?;
    let after = engine.stats().await?;
    engine.shutdown().await?;

    let (expected, ran) = (runs.saturating_mul(steps), echoes.load(Ordering::Relaxed));
    if ran != expected {
        return Err(format!(
            "{ran} activities ran, not {expected}; does the folder hold unfinished runs?"
        )
        .into());
    }
    say!("steps_per_s {:.0}", expected as f64 / timings.total.as_secs_f64());
    say!("p50_ms {:.2}", timings.percentile_ms(50));
    say!("p99_ms {:.2}", timings.percentile_ms(99));
    say!("syncs {}", after.syncs - before.syncs);
    say!("log_bytes {}", after.log_bytes - before.log_bytes);
    print_peak_rss()
}

pub async fn run_chains(
    client: Client,
    runs: u64,
    steps: u64,
    in_flight: u64,
) -> Fallible<Timings> {
    let prefix = id_prefix();
    in_lanes(runs, in_flight, move |number| {
        let client = client.clone();
        timed(async move { run_chain(&client, prefix, number, steps).await })
    })
    .await
}

pub async fn run_chain(client: &Client, prefix: u64, number: u64, steps: u64) -> Fallible {
    let input = Chain::numbered(number, steps);
    match client.start(CHAIN, &input).id(format!("chain-{prefix}-{number}")).await?.result().await?
    {
        output if output == input.text => Ok(()),
        output => Err(format!("run {number} returned {output:?}").into()),
    }
}
