//! The process under test. It follows orders from its standard input, and reports on its output.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cairnflow_engine::client::Scope;
use cairnflow_engine::{Client, Cursor, Filter};
use cairnflow_runtime::Runtime;
use cairnflow_simulation::{App, Clients, Fact, Witness, finish_all};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::Result;
use crate::protocol::{Order, Report};

const CLIENTS: u64 = 8;
const MAX_DESCRIPTORS: u64 = 256;
/// Small, so that every fault meets rotations and checkpoints.
const SEGMENT_BYTES: u64 = 32 << 10;
const PAUSE: Duration = Duration::from_millis(5);
const REPEATED_STARTS: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    log: PathBuf,
    /// Chooses the work, and names its runs
    seed: u64,
    /// The last event that a subscriber has had
    after: Cursor,
}

fn report(report: &Report) {
    println!("{}", serde_json::to_string(report).expect("a report is plain data"));
}

#[tokio::main]
pub async fn run(options: &Options) -> Result<()> {
    let limit = Rlimit { current: Some(MAX_DESCRIPTORS), ..getrlimit(Resource::Nofile) };
    setrlimit(Resource::Nofile, limit)?;
    let witness = Witness::new(|fact| report(&Report::Fact(fact)));
    let app = App { witness: witness.clone(), work_time: Duration::ZERO };
    let builder = app.builder(|engine| {
        // Kill after kill would otherwise have the engine look for an activity that is to blame.
        let engine = engine.crash_limit(u32::MAX);
        // A small cache has runs loaded from old segments all the time.
        engine.segment_bytes(SEGMENT_BYTES).checkpoint_bytes(SEGMENT_BYTES).cache_bytes(16 << 10)
    });
    let runtime = Arc::new(builder.open(&options.log).await?);
    tokio::spawn(watch(runtime.engine().clone(), options.after));
    tokio::select! {
        stopped = tick(&runtime) => stopped,
        obeyed = obey(&runtime, options.seed, &witness) => obeyed,
    }?;
    let runtime = Arc::into_inner(runtime).ok_or("clients are still at work")?;
    Ok(runtime.shutdown().await?)
}

async fn obey(runtime: &Arc<Runtime>, seed: u64, witness: &Witness) -> Result<()> {
    list_and_repeat_starts(runtime.engine()).await?;
    let mut orders = read_orders();
    let is_hogging = Arc::new(AtomicBool::new(false));
    while let Some(order) = orders.recv().await {
        match order? {
            Order::Work => {
                for number in 0..CLIENTS {
                    let client =
                        Clients::new(seed * CLIENTS + number, 1, witness, Duration::ZERO, true);
                    tokio::spawn(keep_working(client, runtime.clone()));
                }
            }
            Order::HogDescriptors => {
                is_hogging.store(true, Ordering::SeqCst);
                let is_hogging = is_hogging.clone();
                std::thread::spawn(move || hog_descriptors(&is_hogging));
            }
            Order::FreeDescriptors => is_hogging.store(false, Ordering::SeqCst),
            Order::Recover => {
                while !has_recovered(runtime).await {
                    sleep(PAUSE).await;
                }
                report(&Report::Recovered);
            }
            Order::BackUp(to) => {
                let copied = runtime.backup(to).await;
                report(&Report::BackedUp(copied.map(drop).map_err(|error| error.to_string())));
            }
            Order::Finish => return Ok(finish_all(runtime, PAUSE).await?),
        }
    }
    Err("the driver has gone".into())
}

fn read_orders() -> mpsc::Receiver<Result<Order>> {
    let (sender, orders) = mpsc::channel(1);
    std::thread::spawn(move || {
        for line in std::io::stdin().lines() {
            let parse = || Ok(serde_json::from_str(&line?)?);
            drop(sender.blocking_send(parse()));
        }
    });
    orders
}

/// Shows what the index has made of the last life. A start that it fails to recognise doubles a run.
async fn list_and_repeat_starts(engine: &Client) -> Result<()> {
    let mut runs = Vec::new();
    let mut after = None::<String>;
    loop {
        let page = engine.list(&Filter::new(), after.as_deref(), 1000).await?;
        runs.extend(page.items);
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    let accounts = runs.iter().filter(|run| run.workflow == "account");
    for run in accounts.take(REPEATED_STARTS) {
        engine.start::<_, u64>("account", &()).id(run.run_id.clone()).await?;
    }
    report(&Report::Listed(runs.iter().map(|run| run.run_id.to_string()).collect()));
    Ok(())
}

async fn keep_working(mut client: Clients, runtime: Arc<Runtime>) {
    while let Err(error) = client.work(&runtime, u64::MAX).await {
        report(&Report::Refused(error.to_string()));
        sleep(PAUSE).await;
    }
}

/// Subscribes again after every failure, as a careful consumer does.
async fn watch(engine: Client, mut after: Cursor) {
    loop {
        if let Ok(mut events) = engine.subscribe(Scope::All).after(after).skip_deleted().await {
            while let Some(Ok(event)) = events.next().await {
                after = event.cursor;
                report(&Report::Fact(Fact::Saw(Box::new(event))));
            }
        }
        sleep(PAUSE).await;
    }
}

/// Ends only if the engine has stopped.
async fn tick(runtime: &Runtime) -> Result<()> {
    loop {
        sleep(PAUSE).await;
        runtime.stats().await?;
        report(&Report::Tick);
    }
}

async fn has_recovered(runtime: &Runtime) -> bool {
    runtime.engine().check_health().await.is_ok() && runtime.compact().await.is_ok()
}

fn hog_descriptors(is_hogging: &AtomicBool) {
    let mut held = Vec::new();
    while is_hogging.load(Ordering::SeqCst) {
        match File::open("/dev/null") {
            Ok(file) => held.push(file),
            Err(_) => std::thread::sleep(Duration::from_micros(50)),
        }
    }
}
