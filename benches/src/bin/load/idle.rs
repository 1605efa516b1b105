use std::time::Instant;

use cairnflow_benches::{IDLE, WAKE, builder};
use cairnflow_engine::Client;

use crate::measure::{id_prefix, in_lanes, print_peak_rss, timed};
use crate::{Common, Fallible};

const STARTS_IN_FLIGHT: u64 = 1000;

pub async fn run(Common { dir, runs }: Common) -> Fallible {
    let (prefix, engine) = (id_prefix(), builder().open(&dir).await?);
    let open_before = engine.stats().await?.open_runs;
    start_idle(engine.client(), prefix, runs).await?;
    engine.shutdown().await?;

    let began = Instant::now();
    let engine = builder().open(&dir).await?;
    wake(&engine, prefix, runs / 2).await?;
    let (reopen, still_open) = (began.elapsed(), engine.stats().await?.open_runs - open_before);
    engine.shutdown().await?;
    if still_open != runs - 1 {
        return Err(format!("{still_open} runs are still open, not {}", runs - 1).into());
    }
    say!("reopen_ms {:.0}", reopen.as_secs_f64() * 1000.0);
    print_peak_rss()
}

fn id_of(prefix: u64, number: u64) -> String {
    format!("idle-{prefix}-{number}")
}

pub async fn start_idle(client: Client, prefix: u64, runs: u64) -> Fallible {
    let start = move |number| {
        let start = client.start(IDLE, &()).id(id_of(prefix, number));
        timed(async move { Ok(start.await.map(drop)?) })
    };
    in_lanes(runs, STARTS_IN_FLIGHT, start).await.map(drop)
}

/// Signals one of the runs, and checks its result.
pub async fn wake(client: &Client, prefix: u64, number: u64) -> Fallible {
    let run = client.attach(id_of(prefix, number)).returning::<u64>();
    run.signal(WAKE, &number).await?;
    match run.result().await? {
        output if output == number => Ok(()),
        output => Err(format!("run {number} returned {output}").into()),
    }
}
