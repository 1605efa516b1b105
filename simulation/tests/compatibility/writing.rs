//! Writes logs with finished and unfinished runs of every kind.

use std::path::Path;

use cairnflow_engine::Timing;
use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::testing::SimDisk;
use cairnflow_engine::time::{days, seconds};
use cairnflow_runtime::Runtime;
use cairnflow_runtime::prompt::{Prompt, PromptScope};
use tokio::time::sleep;

use super::app::{ORIGIN, builder};

/// One log is closed in good order. The other has crashed, with attempts under way and a torn tail.
pub async fn write(folder: &Path, crashes: bool) {
    let disk = SimDisk::new(0);
    let runtime = builder(ORIGIN, true).open_on(disk.clone(), "/log").await.unwrap();
    start_workflows(&runtime).await;
    runtime.compact().await.unwrap();
    start_agents(&runtime).await;
    runtime.engine().attach("deleted later").delete().await.unwrap();
    let disk =
        if crashes { disk.cut_power() } else { runtime.shutdown().await.map(|()| disk).unwrap() };

    std::fs::create_dir_all(folder.join("segments")).unwrap();
    let segments = disk.list(Path::new("/log/segments")).unwrap();
    for path in segments.iter().map(AsRef::as_ref).chain([Path::new("/log/manifest")]) {
        let file = disk.open(path).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        if crashes && Some(path) == segments.last().map(AsRef::as_ref) {
            bytes.extend(b"BAT\xC4 cut short");
        }
        std::fs::write(folder.join(path.strip_prefix("/log").unwrap()), bytes).unwrap();
    }
}

async fn start_workflows(runtime: &Runtime) {
    let engine = runtime.engine();
    let start = |id: &str, kind: &str| {
        engine.start::<_, String>("errand", &kind).id(id).label("age", "old")
    };
    let kinds = [
        "quick",
        "failing",
        "sleeping",
        "listening",
        "working",
        "once",
        "retrying",
        "exhausted",
        "deferring",
        "parent",
        "continuing",
        "recording",
    ];
    for kind in kinds {
        start(kind, kind).await.unwrap();
    }
    for id in ["deleted", "deleted later"] {
        start(id, "quick").await.unwrap();
    }
    start("canceled", "listening").await.unwrap().cancel().await.unwrap();
    start("terminated", "listening").await.unwrap().terminate("enough").await.unwrap();
    start("timed out", "listening").timeout(seconds(1)).await.unwrap();
    start("admitted", "listening").queue("single").await.unwrap();
    start("queued", "listening")
        .queue("single")
        .with_keyed_signal("word", &"early", "key")
        .await
        .unwrap();
    tokio::spawn(engine.attach("sleeping").update::<_, ()>("slow", &()).key("key").into_future());
    engine
        .set_schedule::<_, String>("weekly", Timing::every(days(7)), "errand", &"quick")
        .await
        .unwrap();
    engine
        .set_schedule::<_, String>(
            "paused",
            Timing::cron("0 9 * * *", "Europe/Paris"),
            "errand",
            &"quick",
        )
        .await
        .unwrap();
    engine.schedule("paused").pause().await.unwrap();
    sleep(seconds(2)).await;
    engine.attach("sleeping").fork(1, "fork").await.unwrap();
    engine.attach("deleted").delete().await.unwrap();
}

async fn start_agents(runtime: &Runtime) {
    for session in ["ended", "s"] {
        runtime.create_session(session).await.unwrap();
    }
    runtime.end_session("ended").await.unwrap();
    runtime
        .override_prompt(Prompt::new("sign", "own"), PromptScope::global().session("s"))
        .await
        .unwrap();
    super::eventful::play(runtime).await;
    let desk = runtime.agent("desk.main");
    desk.start("s", "look").id("answered").await.unwrap().result().await.unwrap();
    desk.start("s", "pay").id("confirming").continue_session().await.unwrap();
    desk.start("s", "delegate").id("delegating").await.unwrap();
    let paused = desk.start("s", "ask").id("paused").await.unwrap();
    paused.next_stop().await.unwrap();
    paused.pause("later", "ops").await.unwrap();
    paused.provide_clarification("", "This.").await.unwrap();
    sleep(seconds(1)).await;
}
