//! Small real logs, with every kind of record.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use cairnflow_engine::fs::{FileSystem, MemoryFs};
use cairnflow_engine::time::{TokioClock, days, minutes, seconds};
use cairnflow_engine::{
    Builder, Context, Engine, Failure, Queue, Retry, Timestamp, Timing, Workflows,
};
use cairnflow_runtime::{
    Agent, Decision, Plan, PlanInput, RunPolicy, Runtime, RuntimeBuilder, Tool,
};
use cairnflow_simulation::on_a_paused_clock;

use crate::layout;

pub const FOLDER: &str = "/log";

/// The manifest, and then the segments.
pub type Files = Vec<(PathBuf, Vec<u8>)>;

pub struct Sample {
    /// A log of one segment, and a manifest from before its first record.
    pub plain: Files,
    pub records: Vec<Vec<u8>>,
    /// A log of several segments, some of them compacted.
    pub compacted: Files,
    /// An agent run's history.
    pub exported: String,
}

async fn job(ctx: Context, has_child: bool) -> Result<(), Failure> {
    if has_child {
        return ctx.child("job", &false).await;
    }
    let flaky = ctx
        .activity::<_, ()>("flaky", &())
        .retry(Retry::attempts(2).backoff(seconds(1), 1.0))
        .queue("slow");
    drop(ctx.join(flaky, ctx.timeout(minutes(1), ctx.signal::<u8>("go"))).await);
    Ok(())
}

pub fn workflows() -> Workflows {
    cairnflow_runtime::workflows().workflow("job", job)
}

pub fn application(adjust: impl FnOnce(Builder) -> Builder) -> RuntimeBuilder {
    let planner = |_, input: PlanInput| async move {
        Ok(if input.turn() == 1 { Plan::call("a.b.c", ()) } else { Plan::answer("done") })
    };
    let tool = Tool::new("a.b.c", async |_, (): ()| Ok(1)).confirm("Sure?");
    let agent =
        Agent::new("a.b", planner).tool(tool).policy(RunPolicy::new().time_budget(minutes(1)));
    let engine = Engine::builder()
        .seed(0)
        .clock(TokioClock::starting_at(Timestamp::from_millis(1 << 40)))
        .queue(Queue::new("slow").rate(1, seconds(2)))
        .workflow("job", job)
        .activity("flaky", async |_, (): ()| Err::<(), _>(Failure::new("no")));
    Runtime::builder().agent(agent).engine(adjust(engine))
}

impl Sample {
    pub fn get() -> &'static Self {
        static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
            let (mut plain, first_manifest, exported) = on_a_paused_clock(record(false));
            plain[0].1 = first_manifest;
            Sample {
                records: layout::records(&plain[1].1),
                plain,
                compacted: on_a_paused_clock(record(true)).0,
                exported,
            }
        });
        &SAMPLE
    }
}

async fn record(compacts: bool) -> (Files, Vec<u8>, String) {
    let fs = MemoryFs::new();
    let builder = application(|engine| {
        engine.checkpoint_bytes(4096).segment_bytes(if compacts { 3072 } else { 1 << 20 })
    });
    let runtime = builder.open_on(fs.clone(), FOLDER).await.unwrap();
    let (first_manifest, engine) = (files_of(&fs).remove(0).1, runtime.engine());
    runtime.create_session("s").await.unwrap();
    engine.set_schedule::<_, ()>("daily", Timing::every(days(1)), "job", &false).await.unwrap();
    engine.start::<_, ()>("job", &true).id("parent").timeout(days(1)).await.unwrap();
    let gone = engine.start::<_, ()>("job", &false).id("gone").await.unwrap();
    let run = runtime.agent("a.b").start("s", "Go.").id("r").await.unwrap();
    run.next_stop().await.unwrap();
    gone.terminate("enough").await.unwrap();
    gone.delete().await.unwrap();
    if compacts {
        runtime.compact().await.unwrap();
    }
    run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
    run.result().await.unwrap();
    runtime
        .agent("a.b")
        .start("s", "More.")
        .id("open")
        .continue_session()
        .await
        .unwrap()
        .next_stop()
        .await
        .unwrap();
    let exported = engine.attach("r").history().await.unwrap().to_json_lines().unwrap();
    (files_of(&fs), first_manifest, exported)
}

fn files_of(fs: &MemoryFs) -> Files {
    let paths = [Path::new(FOLDER).join("manifest")]
        .into_iter()
        .chain(fs.list(&Path::new(FOLDER).join("segments")).unwrap());
    let read = |path: PathBuf| {
        let file = fs.open(&path).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        (path, bytes)
    };
    paths.map(read).collect()
}

pub fn disk_of(files: &Files) -> MemoryFs {
    let fs = MemoryFs::new();
    fs.create_dir(Path::new(FOLDER))
        .and(fs.create_dir(&Path::new(FOLDER).join("segments")))
        .unwrap();
    files.iter().for_each(|(path, bytes)| fs.create(path).unwrap().write_at(bytes, 0).unwrap());
    fs
}
