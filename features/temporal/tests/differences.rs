//! What only Temporal does, and what only the embedded engine does.

use std::sync::Arc;

use cairnflow_engine::client::Scope;
use cairnflow_runtime::Profile;

use crate::support::*;

#[tokio::test]
async fn what_needs_the_embedded_engine_says_that_it_is_unsupported() {
    let exhausting = async |ctx: Context, _| {
        ctx.activity(ECHO, &Value::Null).retry(quickly(1).park_when_exhausted()).await
    };
    let stage = Stage::new(On::Temporal, app(exhausting)).await;
    let run = stage.launch().await;
    assert!(outcome_of(&run).await.unwrap_err().message().contains("does not support"));
    let calls = [
        run.fork(1, "new").await.map(drop),
        run.history().await.map(drop),
        run.unpark().await,
        run.delete().await,
        stage.schedules().await.map(drop),
        stage.set_schedule("s", Timing::every(days(1)), MAIN, &Value::Null).await.map(drop),
        stage.publish("stream", "kind", &0).await.map(drop),
        stage.subscribe(Scope::All).await.map(drop),
        stage
            .start(MAIN, &Value::Null)
            .id_reuse(IdReuse::Reject)
            .with_signal(GO, &Value::Null)
            .await
            .map(drop),
    ];
    for outcome in calls {
        assert!(matches!(outcome, Err(Error::Unsupported(_))), "{outcome:?}");
    }

    let Agents { runtime, session, .. } = &Agents::new(On::Temporal, Runtime::builder()).await;
    let retaining = Runtime::builder()
        .retention(days(1))
        .stores(sessions().await)
        .launch_on(connect("q").await.worker());
    let calls = [
        runtime.session_events(session, Profile::user_chat(), Cursor::START).await.map(drop),
        runtime.hooks(Cursor::START).await.map(drop),
        runtime.delete_run("r").await,
        runtime.delete_session(session).await,
        runtime.flush().await,
        runtime.stats().await.map(drop),
        runtime.compact().await.map(drop),
        runtime.backup("unused").await.map(drop),
        retaining.await.map(drop),
    ];
    for outcome in calls {
        assert!(
            matches!(outcome, Err(runtime::Error::Engine(Error::Unsupported(_)))),
            "{outcome:?}"
        );
    }
}

async fn sessions() -> runtime::store::CustomStores {
    cairnflow_mongo::Mongo::connect(&service("MONGO"), "temporal_tests").await.unwrap().stores()
}

#[tokio::test]
async fn a_runtime_without_a_session_store_is_refused() {
    let error = Runtime::builder().launch_on(connect("q").await.worker()).await.unwrap_err();
    assert!(error.to_string().contains("keeps no sessions"), "{error}");
}

#[tokio::test]
async fn a_queue_is_a_task_queue_that_another_worker_can_serve() {
    let main = async |ctx: Context, queue: Value| {
        let (queue, shared) =
            (queue.as_str().unwrap(), Arc::new(ctx.random_uuid().repeat(100_000)));
        let length = ctx.activity(CUSTOM, &Value::Null).derived(shared).queue(queue).await?;
        Ok(json!([length, ctx.child(CHILD, &Value::Null).queue(queue).await?]))
    };
    let (stage, queue) = (Stage::new(On::Temporal, app(main)).await, unique_name());
    let far = app(async |_, _| Ok(Value::Null))
        .child(async |_, _| Ok(json!("far")))
        .custom(async |ctx, _| Ok(json!(ctx.derived::<String>().unwrap().len())));
    let _worker =
        far.worker_of(&connect(&unique_name()).await).queue(&queue).start().await.unwrap();
    let run = stage.start(MAIN, &json!(queue)).await.unwrap();
    assert_eq!(run.result().await.unwrap(), json!([3_600_000, "far"]));
}

#[tokio::test]
async fn the_stream_of_a_run_that_no_worker_ever_saw_ends_with_it() {
    let run = connect(&unique_name()).await.client().start(MAIN, &Value::Null).await.unwrap();
    run.terminate("enough").await.unwrap();
    let events: Vec<_> = run.subscribe().await.unwrap().try_collect().await.unwrap();
    assert!(
        matches!(&events[..], [only] if matches!(only.content, Content::Entry(Entry::Closed(_))))
    );
}

#[tokio::test]
async fn a_worker_starts_an_agent_that_another_serves_in_a_queue() {
    use runtime::{Agent, AgentRef, Plan};
    let (near, queue) = (Agents::new(On::Temporal, Runtime::builder()).await, unique_name());
    let far = Runtime::builder().agent(Agent::new("t.far", async |_, _| Ok(Plan::answer("far"))));
    let _far =
        far.stores(sessions().await).launch_on(worker_of(&connect(&queue).await)).await.unwrap();
    let agent = near.runtime.agent(AgentRef::new("t.far").queue(&*queue));
    assert_eq!(agent.run(&near.session, "Go.").await.unwrap().text(), Some("far"));
}
