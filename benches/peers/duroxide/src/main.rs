//! The chain workload on duroxide: `peer-duroxide DIR RUNS STEPS IN_FLIGHT SLOTS POLL_MS`.
use duroxide::providers::sqlite::SqliteProvider;
use duroxide::runtime::{Runtime, RuntimeOptions, registry::ActivityRegistry};
use duroxide::{
    ActivityContext, Client, OrchestrationContext, OrchestrationRegistry, OrchestrationStatus,
};
use std::sync::Arc;
use std::time::{Duration, Instant};

#[tokio::main]
async fn main() {
    let args: Vec<String> = std::env::args().collect();
    let number = |i: usize| args[i].parse::<usize>().unwrap();
    let (runs, steps, in_flight, slots) = (number(2), number(3), number(4), number(5));
    let db = format!("{}/peer.db", args[1]);
    std::fs::File::create_new(&db).unwrap();
    let store = Arc::new(SqliteProvider::new(&format!("sqlite:{db}"), None).await.unwrap());
    let activities = ActivityRegistry::builder()
        .register("echo", |_: ActivityContext, text: String| async move { Ok(text) })
        .build();
    let workflows = OrchestrationRegistry::builder()
        .register("chain", move |ctx: OrchestrationContext, mut text: String| async move {
            for _ in 0..steps {
                text = ctx.schedule_activity("echo", text).await?;
            }
            Ok(text)
        })
        .build();
    let options = RuntimeOptions {
        dispatcher_min_poll_interval: Duration::from_millis(number(6) as u64),
        orchestration_concurrency: slots,
        worker_concurrency: slots,
        ..Default::default()
    };
    let runtime = Runtime::start_with_options(store.clone(), activities, workflows, options).await;
    let began = Instant::now();
    let lanes: Vec<_> = (0..in_flight)
        .map(|lane| {
            let client = Client::new(store.clone());
            tokio::spawn(async move {
                for run in (lane..runs).step_by(in_flight) {
                    let id = format!("run-{run}");
                    client.start_orchestration(&id, "chain", "x".repeat(100)).await.unwrap();
                    let end =
                        client.wait_for_orchestration(&id, Duration::from_secs(300)).await.unwrap();
                    assert!(matches!(end, OrchestrationStatus::Completed { .. }));
                }
            })
        })
        .collect();
    for lane in lanes {
        lane.await.unwrap();
    }
    println!("steps_per_s {:.0}", (runs * steps) as f64 / began.elapsed().as_secs_f64());
    runtime.shutdown(Some(0)).await;
}
