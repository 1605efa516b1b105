use std::time::Instant;

use cairnflow_benches::{IDLE, WAKE, builder};

use crate::measure::{id_prefix, in_lanes, print_peak_rss};
use crate::{Common, Fallible};

const STARTS_IN_FLIGHT: u64 = 1000;

pub async fn run(Common { dir, runs }: Common) -> Fallible {
    let prefix = id_prefix();
    let id_of = move |number: u64| format!("idle-{prefix}-{number}");
    let engine = builder().open(&dir).await?;
    let (client, open_before) = (engine.client(), engine.stats().await?.open_runs);
    in_lanes(runs, STARTS_IN_FLIGHT, move |number| {
        let start = client.start(IDLE, &()).id(id_of(number));
        async move { Ok(start.await.map(drop)?) }
    })
    .await?;
    engine.shutdown().await?;

    let (began, chosen) = (Instant::now(), runs / 2);
    let engine = builder().open(&dir).await?;
    let run = engine.run(id_of(chosen)).returning::<u64>();
    run.signal(WAKE, &chosen).await?;
    let (output, reopen) = (run.result().await?, began.elapsed());

    let still_open = engine.stats().await?.open_runs - open_before;
    engine.shutdown().await?;
    if (output, still_open) != (chosen, runs - 1) {
        return Err(format!("the run returned {output}, and {still_open} are still open").into());
    }
    println!("reopen_ms {:.0}", reopen.as_secs_f64() * 1000.0);
    print_peak_rss()
}
