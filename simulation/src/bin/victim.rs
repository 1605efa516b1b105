//! A worker under load on real files, for tests to kill. It prints each fact as a line of JSON, so
//! that the record of acknowledgements is kept outside it.

use std::path::PathBuf;
use std::time::Duration;

use cairnflow_engine::Cursor;
use cairnflow_engine::client::Scope;
use cairnflow_simulation::{App, Clients, Witness, finish_all};
use clap::Parser;

#[derive(Parser)]
struct Options {
    log: PathBuf,
    /// Chooses the work, and names its runs
    seed: u64,
    /// The last event that a subscriber has had
    after: Cursor,
    /// Start nothing, and bring the open runs to their end
    #[arg(long)]
    finish: bool,
    #[arg(long, default_value_t = 64 << 10)]
    segment_bytes: u64,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let Options { log, seed, after, finish, segment_bytes } = Options::parse();
    let witness = Witness::new(|fact| {
        println!("{}", serde_json::to_string(&fact).expect("a fact is plain data"))
    });
    let app = App { witness: witness.clone(), work_time: Duration::ZERO };
    // Kill after kill would otherwise have the engine look for an activity that is to blame.
    let runtime = app
        .builder(|engine| engine.segment_bytes(segment_bytes).crash_limit(u32::MAX))
        .open(log)
        .await?;
    tokio::spawn(
        witness
            .clone()
            .watch(runtime.engine().subscribe(Scope::All).after(after).skip_deleted().await?),
    );
    if finish {
        finish_all(&runtime, Duration::from_millis(10)).await?;
    } else {
        Clients::new(seed, 16, &witness, Duration::ZERO, true).work(&runtime, u64::MAX).await?;
    }
    Ok(runtime.shutdown().await?)
}
