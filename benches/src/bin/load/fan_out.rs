use std::time::Instant;

use cairnflow_benches::{FAN_OUT, builder};

use crate::{Common, Fallible};

pub async fn run(Common { dir, runs }: Common, width: u64) -> Fallible {
    let (engine, began) = (builder().open(dir).await?, Instant::now());
    for _ in 0..runs {
        let echoes = engine.start(FAN_OUT, &width).await?.result().await?;
        if echoes != width {
            return Err(format!("a run got {echoes} echoes, not {width}").into());
        }
    }
    say!("steps_per_s {:.0}", runs as f64 * width as f64 / began.elapsed().as_secs_f64());
    Ok(engine.shutdown().await?)
}
