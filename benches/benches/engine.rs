//! The cost of an append, a step, a replayed step and a parallel step.

#![allow(missing_docs, reason = "criterion's macros make undocumented items")]
#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run should stop")]

use cairnflow_benches::{CHAIN, Chain, FAN_OUT, builder, workflows};
use cairnflow_engine::Engine;
use cairnflow_engine::inspect::{LogReader, Verdict};
use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

const STEPS: u64 = 100;

/// The same engine with and without files, so that one run shows what the disk costs.
fn engines(runtime: &Runtime, folder: &tempfile::TempDir) -> [(&'static str, Engine); 2] {
    [
        ("disk", runtime.block_on(builder().open(folder)).unwrap()),
        ("memory", runtime.block_on(builder().in_memory()).unwrap()),
    ]
}

fn run_chain(runtime: &Runtime, engine: &Engine, steps: u64) {
    let (client, input) = (engine.client(), Chain::numbered(0, steps));
    let run = async move {
        assert_eq!(client.start(CHAIN, &input).await.unwrap().result().await.unwrap(), input.text)
    };
    runtime.block_on(runtime.spawn(run)).unwrap();
}

fn append(criterion: &mut Criterion) {
    let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let mut group = criterion.benchmark_group("append");
    for (place, engine) in engines(&runtime, &folder) {
        for writers in [1, 256] {
            let append_all = || async {
                let publish = |client: cairnflow_engine::Client| async move {
                    client.publish("bench", "text", &"x".repeat(256)).await.unwrap()
                };
                (0..writers)
                    .map(|_| publish(engine.client()))
                    .collect::<JoinSet<_>>()
                    .join_all()
                    .await
            };
            group.throughput(Throughput::Elements(writers));
            group.bench_function(BenchmarkId::new(place, writers), |bencher| {
                bencher.iter(|| runtime.block_on(append_all()))
            });
        }
    }
}

fn step(criterion: &mut Criterion) {
    let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let mut group = criterion.benchmark_group("step");
    group.throughput(Throughput::Elements(STEPS));
    for (place, engine) in engines(&runtime, &folder) {
        group.bench_function(place, |bencher| bencher.iter(|| run_chain(&runtime, &engine, STEPS)));
    }
}

fn replay(criterion: &mut Criterion) {
    let (runtime, folder, workflows) =
        (Runtime::new().unwrap(), tempfile::tempdir().unwrap(), workflows());
    let engine = runtime.block_on(builder().open(&folder)).unwrap();
    let lengths = [STEPS, 10 * STEPS];
    lengths.into_iter().for_each(|steps| run_chain(&runtime, &engine, steps));
    let (log, mut group) = (LogReader::open(&folder).unwrap(), criterion.benchmark_group("replay"));
    for (run, steps) in log.runs().zip(lengths) {
        group.throughput(Throughput::Elements(steps));
        group.bench_function(BenchmarkId::from_parameter(steps), |bencher| {
            bencher.iter(|| {
                assert!(matches!(log.replay(&run, &workflows), Ok(Verdict::Matched { .. })))
            });
        });
    }
}

/// Equal throughput at both widths means that a join takes linear time.
fn fan_out(criterion: &mut Criterion) {
    let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let engine = runtime.block_on(builder().open(&folder)).unwrap();
    let mut group = criterion.benchmark_group("fan_out");
    for width in [1024, 10 * 1024] {
        let run = || async { engine.start(FAN_OUT, &width).await?.result().await };
        group.throughput(Throughput::Elements(width));
        group.bench_function(BenchmarkId::from_parameter(width), |bencher| {
            bencher.iter(|| assert_eq!(runtime.block_on(run()).unwrap(), width))
        });
    }
}

criterion_group! {
    name = benches;
    // The in-memory log keeps all that is appended, so measuring is kept short.
    config = Criterion::default().sample_size(20).warm_up_time(std::time::Duration::from_millis(500)).measurement_time(std::time::Duration::from_secs(2));
    targets = append, step, replay, fan_out
}
criterion_main!(benches);
