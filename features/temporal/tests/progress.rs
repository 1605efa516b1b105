//! Activities' progress, which Temporal keeps in the run's state.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Barrier, mpsc, watch};
use tokio::time::{Instant, sleep_until};

use crate::support::*;

/// A connection on which Temporal's answers come as late as the sender says.
async fn slow_line(task_queue: &str) -> (Temporal, watch::Sender<Duration>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let (delay, current) = watch::channel(Duration::ZERO);
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(relay(near, current.clone()));
        }
    });
    (Temporal::builder(address).task_queue(task_queue).connect().await.unwrap(), delay)
}

async fn relay(mut near: TcpStream, delay: watch::Receiver<Duration>) -> std::io::Result<()> {
    let mut far = TcpStream::connect(service("TEMPORAL")).await?;
    let (mut from_near, mut to_near) = near.split();
    let (mut from_far, mut to_far) = far.split();
    let (sender, mut answers) = mpsc::unbounded_channel();
    let reading = async move {
        let mut bytes = Vec::new();
        while from_far.read_buf(&mut bytes).await? > 0 {
            drop(sender.send((Instant::now() + *delay.borrow(), std::mem::take(&mut bytes))));
        }
        Ok(())
    };
    let writing = async {
        while let Some((due, bytes)) = answers.recv().await {
            sleep_until(due).await;
            to_near.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(tokio::io::copy(&mut from_near, &mut to_far), reading, writing).map(drop)
}

fn calling_custom() -> App {
    app(async |ctx: Context, _| ctx.activity(CUSTOM, &Value::Null).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn no_keep_alive_brings_back_older_progress() {
    let queue = unique_name();
    let (temporal, delay) = slow_line(&queue).await;
    let count = move |ctx: ActivityContext, _| {
        let delay = delay.clone();
        async move {
            // Longer than the second between keep-alives, so that they queue up.
            delay.send_replace(Duration::from_millis(1300));
            // Long enough for the core's own heartbeat timeout, were it still on.
            let end = Instant::now() + seconds(12);
            let mut number = 0;
            while Instant::now() < end {
                number += 1;
                ctx.heartbeat(&number).await?;
            }
            delay.send_replace(Duration::ZERO);
            Ok(json!(ctx.attempt()))
        }
    };
    let worker = calling_custom().custom(count).worker_of(&temporal).crash_timeout(seconds(6));
    let _worker = worker.start().await.unwrap();
    let run = connect(&queue).await.client().start(MAIN, &Value::Null).await.unwrap();

    let mut seen = Vec::<u32>::new();
    loop {
        let description = run.describe().await.unwrap();
        if description.info.status.is_finished() {
            break;
        }
        if let [Waiting::Activity(activity)] = &description.waiting[..] {
            seen.extend(activity.progress.as_ref().map(|it| it.decode::<u32>().unwrap()));
            seen.dedup();
        }
        tokio::time::sleep(MOMENT).await;
    }
    assert!(seen.len() > 2 && seen.is_sorted(), "{seen:?}");
    assert_eq!(run.result().await.unwrap(), 1, "the first attempt was kept alive");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_attempt_that_no_longer_hears_from_temporal_is_stopped() {
    let (temporal, delay) = slow_line(&unique_name()).await;
    let (began, mut attempts) = mpsc::unbounded_channel();
    let hang = move |ctx: ActivityContext, _| {
        let (alive, ended) = tokio::sync::oneshot::channel::<()>();
        drop(began.send(ended));
        async move {
            let _alive = alive;
            ctx.canceled().await;
            Err(Failure::canceled())
        }
    };
    let main = async |ctx: Context, _| ctx.activity(CUSTOM, &Value::Null).timeout(days(1)).await;
    let worker = app(main).custom(hang).worker_of(&temporal).crash_timeout(seconds(1));
    let worker = worker.start().await.unwrap();
    worker.start(MAIN, &Value::Null).await.unwrap();
    let ended = attempts.recv().await.unwrap();
    delay.send_replace(days(1));
    tokio::time::timeout(seconds(60), ended).await.unwrap().unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
async fn progress_that_would_end_the_run_is_refused_by_name() {
    const ACTIVITIES: usize = 140;
    let _turn = heavy_turn().await;
    let all_have_tried = Arc::new(Barrier::new(ACTIVITIES));
    let record = move |ctx: ActivityContext, _| {
        let all_have_tried = all_have_tried.clone();
        async move {
            let refusal = ctx.heartbeat(&"x".repeat(63 << 10)).await.err();
            all_have_tried.wait().await;
            ctx.heartbeat("a little always fits").await?;
            Ok(json!(refusal.map(|refusal| refusal.to_string())))
        }
    };
    let main = async |ctx: Context, _| {
        let calls = (0..ACTIVITIES).map(|_| ctx.activity(CUSTOM, &Value::Null).timeout(days(1)));
        ctx.join_all(calls).await.into_iter().collect()
    };
    let app = app(main).custom(record);
    let queue = unique_name();
    // Workers that know nothing of each other share the run's activities.
    let mut workers = Vec::new();
    for _ in 0..2 {
        let builder = app.clone().worker_of(&connect(&queue).await).crash_timeout(seconds(120));
        workers.push(builder.max_activities(ACTIVITIES / 2 + 5).start().await.unwrap());
    }
    let run = workers[0].start(MAIN, &Value::Null).await.unwrap();
    let outcomes: Vec<Option<String>> =
        serde_json::from_value(run.result().await.unwrap()).unwrap();
    let refusals: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!((1..=40).contains(&refusals.len()), "{} were refused", refusals.len());
    assert!(refusals[0].contains("progress of the run's activities"), "{}", refusals[0]);
}
