//! The Rust client gives what the embedded one does.

use cairnflow_engine::time::days;
use cairnflow_engine::{Filter, Subject, Timing};
use cairnflow_runtime::prompt::{Prompt, PromptScope};
use cairnflow_testbed::{Reply, StandIn};

use crate::support::*;

#[tokio::test]
async fn it_starts_steers_and_follows_an_agent() {
    let world = World::guarded(
        builder().in_memory().await.unwrap(),
        Access::token("s3cret").unwrap(),
        |server| server,
    )
    .await;
    let refusal = Remote::new(world.server.url()).token("guess").connect().await.unwrap_err();
    assert!(matches!(&refusal, Error::Invalid { what, .. } if what == "credentials"), "{refusal}");
    let client = Remote::new(world.server.url()).token("s3cret").connect().await.unwrap();

    client.create_session("far").await.unwrap();
    client
        .override_prompt(
            Prompt::new("support.system", "Be kind.").version("4"),
            PromptScope::global(),
        )
        .await
        .unwrap();
    let run = client.agent("support.chat").start("far", "Refund me.").id("r").await.unwrap();
    let events = tokio::spawn(
        run.events(Profile::agent_debug(), Cursor::START).await.unwrap().try_collect::<Vec<_>>(),
    );
    let Stop::Awaiting(pending) = run.next_stop().await.unwrap() else { panic!() };
    assert!(matches!(
        run.provide_confirmation("wrong", Decision::deny("ada")).await,
        Err(Error::Refused { kind: Refusal::AwaitNotFound, .. })
    ));
    run.provide_confirmation(pending[0].request.id(), Decision::approve("ada")).await.unwrap();
    assert_eq!(run.result().await.unwrap().text(), Some(ANSWER));

    let own = world.attach("r");
    let logged: Vec<_> = own
        .events(Profile::agent_debug(), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_eq!(events.await.unwrap().unwrap(), logged);
    assert_eq!(run.transcript().await.unwrap(), own.transcript().await.unwrap());
    assert_eq!(run.describe().await.unwrap().prompt_refs[0].version, "4");
    assert_eq!(
        client.moment("r", Some(2)).await.unwrap(),
        world.moment("r", Some(2)).await.unwrap()
    );
    client.delete_session("far").await.unwrap();
    assert!(matches!(own.result().await, Err(Error::RunNotFound(_))));
}

#[tokio::test]
async fn it_has_the_engines_calls_and_typed_errors() {
    let world = World::new().await;
    let client = Remote::new(world.server.url()).connect().await.unwrap().engine().clone();
    let run = client.start::<_, u64>("counter", &1).id("c").label("a", "b").await.unwrap();
    assert_eq!(run.update::<_, u64>("add", &2).await.unwrap(), 3);
    assert!(matches!(run.update::<_, u64>("add", &0).await, Err(engine::Error::Refused(_))));
    assert!(matches!(
        run.query::<_, u64>("other", &()).await,
        Err(engine::Error::NotFound { kind: Subject::Query, .. })
    ));
    let fork = run.fork(1, "f").await.unwrap();
    assert_eq!(fork.query::<_, u64>("total", &()).await.unwrap(), 1);
    assert_eq!(client.count(&Filter::new().label("a", "b")).await.unwrap(), 2);
    assert_eq!(
        client.list(&Filter::new(), None, 1).await.unwrap(),
        world.engine().list(&Filter::new(), None, 1).await.unwrap()
    );
    assert_eq!(run.history().await.unwrap(), world.engine().attach("c").history().await.unwrap());
    fork.terminate("enough").await.unwrap();
    assert!(matches!(fork.result().await, Err(engine::Error::Failed(_))));
    run.unpark().await.and(run.signal("stop", &()).await).unwrap();
    assert_eq!(run.result().await.unwrap(), 3);

    let cursor = client.publish("news", "item", &1).await.unwrap();
    assert_eq!(client.latest("news").await.unwrap().unwrap().cursor, cursor);
    let schedule = client
        .set_schedule::<_, u64>("daily", Timing::every(days(1)), "counter", &0)
        .await
        .unwrap();
    schedule.trigger().await.unwrap();
    assert_eq!(schedule.describe().await.unwrap().started, 1);
    assert!(matches!(
        client.complete_activity("nonsense", &1).await,
        Err(engine::Error::Invalid { .. })
    ));
}

#[tokio::test]
async fn a_change_is_in_doubt_only_if_it_may_have_arrived_and_a_broken_stream_is_no_end() {
    let world = World::new().await;
    let abilities = world.post("/v1/engine", json!("abilities")).await.1;
    let proxy =
        StandIn::replying([Reply::json(200, &abilities), Reply::json(502, &json!("bad gateway"))])
            .await;
    let run = Remote::new(&proxy.url).connect().await.unwrap().engine().attach("r");
    assert!(matches!(run.cancel().await, Err(engine::Error::OutcomeUnknown(_))));
    assert!(matches!(run.describe().await, Err(engine::Error::Unreachable(_))));

    let client = Remote::new(world.server.url()).connect().await.unwrap();
    let mut events = client.session_events("s", Profile::user_chat(), Cursor::START).await.unwrap();
    drop(world.server);
    assert!(matches!(events.next().await, Some(Err(Error::Engine(engine::Error::Unreachable(_))))));
}

#[tokio::test]
async fn it_retries_a_failed_run_once_and_names_the_obstacle_to_another() {
    let is_down = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(true));
    let pay = move |_, (): ()| {
        let was_down = is_down.swap(false, std::sync::atomic::Ordering::SeqCst);
        std::future::ready(if was_down { Err(Failure::permanent("down")) } else { Ok(7) })
    };
    let order = async |ctx: Context, (): ()| ctx.activity::<_, u64>("pay", &()).await;
    let engine = Engine::builder().workflow("order", order).activity("pay", pay);
    let runtime = Runtime::builder().engine(engine).in_memory().await.unwrap();
    let world = World::of(runtime, |server| server).await;
    let client = Remote::new(world.server.url()).connect().await.unwrap().engine().clone();

    let run = client.start::<_, u64>("order", &()).await.unwrap();
    run.result().await.unwrap_err();
    let retry = run.retry().await.unwrap();
    assert!(retry.is_new());
    assert_eq!(retry.result().await.unwrap(), 7);
    assert!(!run.retry().await.unwrap().is_new());

    let sound = client.start::<_, u64>("order", &()).await.unwrap();
    assert!(matches!(
        sound.retry().await,
        Err(engine::Error::NotRetryable { obstacle: engine::RetryObstacle::NotFailed { .. }, .. })
    ));
}
