use cairnflow_redis::redis::streams::StreamRangeReply;
use cairnflow_redis::redis::{AsyncCommands, cmd};
use cairnflow_redis::{Position, Redis, RedisError, RedisSink, Subscriber};
use cairnflow_runtime::events::{StreamEvent, StreamPayload, StreamSink};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{Agent, Cursor, ModelPlanner, Profile, Runtime};
use cairnflow_testbed::RedisServer;
use futures_util::TryStreamExt;

pub const SESSION: &str = "a session/*";

pub async fn runtime_with(sink: RedisSink) -> Runtime {
    let agent =
        Agent::new("t.main", ModelPlanner::new(ScriptedModel::new().answer("One two three.")));
    let runtime = Runtime::builder().agent(agent).sink("redis", Profile::user_chat(), sink);
    let runtime = runtime.in_memory().await.unwrap();
    runtime.create_session(SESSION).await.unwrap();
    runtime
}

/// Runs the agent, and gives the stream as the log has it.
pub async fn converse(runtime: &Runtime) -> Vec<StreamEvent> {
    let run = runtime.agent("t.main").start(SESSION, "Count.").await.unwrap();
    run.events(Profile::user_chat(), Cursor::START).await.unwrap().try_collect().await.unwrap()
}

pub async fn to_the_end(subscriber: &mut Subscriber) -> (Vec<Position>, Vec<StreamEvent>) {
    let mut read = (Vec::new(), Vec::<StreamEvent>::new());
    while !matches!(read.1.last().map(|it| &it.payload), Some(StreamPayload::RunStreamEnd { .. })) {
        read.extend([subscriber.next().await.unwrap()]);
    }
    read
}

#[tokio::test]
async fn a_subscriber_gets_the_logs_stream_live_and_from_any_position() {
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let (runtime, mut early) =
        (runtime_with(redis.sink()).await, redis.subscribe(SESSION, Position::START));
    let ((positions, events), logged) = tokio::join!(to_the_end(&mut early), converse(&runtime));
    assert_eq!(events, logged);
    let stored = positions[2].to_string().parse().unwrap();
    assert_eq!(to_the_end(&mut redis.subscribe(SESSION, stored)).await.1, logged[3..]);
}

#[tokio::test]
async fn entries_have_pulses_form_and_an_event_sent_again_is_added_once() {
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let runtime = runtime_with(redis.sink()).await;
    let logged = converse(&runtime).await;
    runtime.flush().await.unwrap();
    for event in &logged {
        redis.sink().send(event).await.unwrap();
    }
    let (key, mut connection) = (format!("pulse:stream:session/{SESSION}"), redis.connection());
    let entries: StreamRangeReply = connection.xrange_all(&key).await.unwrap();
    assert_eq!(entries.ids.len(), logged.len());
    assert_eq!(entries.ids[0].get::<String>("n").unwrap(), "workflow");
    assert!(connection.ttl::<_, i64>(&key).await.unwrap() > 0);
    redis.delete_stream(SESSION).await.unwrap();
    assert_eq!(connection.keys::<_, Vec<String>>("*").await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn a_subscriber_is_told_of_events_that_were_trimmed_and_goes_on() {
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let runtime = runtime_with(redis.sink().max_events(3)).await;
    converse(&runtime).await;
    runtime.flush().await.unwrap();
    let mut subscriber = redis.subscribe(SESSION, Position::START);
    assert_eq!(to_the_end(&mut subscriber).await.1.len(), 3);
    let logged = converse(&runtime).await;
    runtime.flush().await.unwrap();
    assert_eq!(subscriber.next().await, Err(RedisError::Gap));
    assert_eq!(to_the_end(&mut subscriber).await.1, logged[logged.len() - 3..]);
}

#[tokio::test]
async fn sink_and_subscriber_catch_up_after_an_outage() {
    for keeps_data in [true, false] {
        let durable = ["--appendonly", "yes", "--appendfsync", "always"];
        let mut server = RedisServer::with(if keeps_data { &durable } else { &[] }).await;
        let redis = Redis::connect(&server.address).await.unwrap();
        let (runtime, mut subscriber) =
            (runtime_with(redis.sink()).await, redis.subscribe(SESSION, Position::START));
        assert_eq!(converse(&runtime).await, to_the_end(&mut subscriber).await.1);
        runtime.flush().await.unwrap();

        server.go_down().await;
        let logged = converse(&runtime).await;
        let reading = async {
            if !keeps_data {
                assert_eq!(subscriber.next().await, Err(RedisError::Gap));
            }
            to_the_end(&mut subscriber).await.1
        };
        assert_eq!(tokio::join!(reading, server.come_back()).0, logged);
    }
}

#[tokio::test]
async fn a_password_is_used_and_never_quoted() {
    let server = RedisServer::with(&["--requirepass", "hunter2"]).await;
    let redis = Redis::connect_with_password(&server.address, "hunter2").await.unwrap();
    redis.delete_stream(SESSION).await.unwrap();
    for address in
        [format!("redis://:hunter3@{}", server.address), "redis://:hunter3@:x".to_owned()]
    {
        let error = Redis::connect(&address).await.unwrap_err();
        assert!(!format!("{error:?} {redis:?}").contains("hunter"), "{error}");
    }
}

#[tokio::test]
async fn a_subscriber_that_is_ahead_of_a_restored_snapshot_is_told_and_misses_nothing_new() {
    let mut server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let (runtime, mut subscriber) =
        (runtime_with(redis.sink()).await, redis.subscribe(SESSION, Position::START));
    for saves in [true, false] {
        assert_eq!(converse(&runtime).await, to_the_end(&mut subscriber).await.1);
        runtime.flush().await.unwrap();
        if saves {
            cmd("SAVE").exec_async(&mut redis.connection()).await.unwrap();
        }
    }
    server.go_down().await;
    server.come_back().await;
    let logged = converse(&runtime).await;
    assert_eq!(subscriber.next().await, Err(RedisError::Gap));
    assert_eq!(to_the_end(&mut subscriber).await.1, logged);
}

#[tokio::test]
async fn a_refused_password_is_an_error_and_is_tried_again() {
    let server = RedisServer::with(&["--requirepass", "old"]).await;
    let connect = async || Redis::connect_with_password(&server.address, "old").await.unwrap();
    let (redis, mut admin) = (connect().await, connect().await.connection());
    cmd("CONFIG").arg(&["SET", "requirepass", "new"]).exec_async(&mut admin).await.unwrap();
    cmd("CLIENT").arg(&["KILL", "TYPE", "normal"]).exec_async(&mut admin).await.unwrap();
    for _ in 0..2 {
        redis.delete_stream(SESSION).await.unwrap_err();
    }
    assert!(matches!(
        redis.subscribe(SESSION, Position::START).next().await,
        Err(RedisError::Refused(_))
    ));
    cmd("CONFIG").arg(&["SET", "requirepass", "old"]).exec_async(&mut admin).await.unwrap();
    redis.delete_stream(SESSION).await.unwrap();
}

#[tokio::test]
async fn a_fresh_log_that_reuses_a_session_and_a_run_id_takes_the_stream_over() {
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let mut following = redis.subscribe(SESSION, Position::START);
    for _ in 0..3 {
        let runtime = runtime_with(redis.sink()).await;
        let run = runtime.agent("t.main").start(SESSION, "Count.").id("r").await.unwrap();
        let events = run.events(Profile::user_chat(), Cursor::START).await.unwrap();
        let logged: Vec<_> = events.try_collect().await.unwrap();
        runtime.shutdown().await.unwrap();

        let key = format!("pulse:stream:session/{SESSION}");
        assert_eq!(redis.connection().xlen::<_, usize>(key).await.unwrap(), logged.len());
        assert_eq!(to_the_end(&mut redis.subscribe(SESSION, Position::START)).await.1, logged);
        assert_eq!(to_the_end(&mut following).await.1, logged);
    }
}

/// Gives its sink every event twice, as a crash would.
struct Twice(RedisSink);

#[cairnflow_runtime::async_trait]
impl StreamSink for Twice {
    async fn send(&self, event: &StreamEvent) -> Result<(), cairnflow_runtime::Failure> {
        self.0.send(event).await?;
        self.0.send(event).await
    }
}

#[tokio::test]
async fn a_position_that_the_first_release_noted_for_another_log_holds_no_event_back() {
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let state =
        [("last", "1000-0".to_owned()), ("run:r", "99999.0".parse::<Cursor>().unwrap().sort_key())];
    let mut connection = redis.connection();
    let () =
        connection.hset_multiple(format!("cairnflow:session/{SESSION}"), &state).await.unwrap();

    let key = format!("pulse:stream:session/{SESSION}");
    let _: String =
        connection.xadd(&key, "1000-0", &[("p", "the old conversation")]).await.unwrap();

    let agent = Agent::new("t.main", ModelPlanner::new(ScriptedModel::new().answer("One.")));
    let sink = Twice(redis.sink());
    let runtime = Runtime::builder().agent(agent).sink("redis", Profile::user_chat(), sink);
    let runtime = runtime.in_memory().await.unwrap();
    runtime.create_session(SESSION).await.unwrap();
    let run = runtime.agent("t.main").start(SESSION, "Count.").id("r").await.unwrap();
    let events = run.events(Profile::user_chat(), Cursor::START).await.unwrap();
    let logged: Vec<_> = events.try_collect().await.unwrap();
    runtime.flush().await.unwrap();
    assert_eq!(connection.xlen::<_, usize>(key).await.unwrap(), logged.len());
}

#[tokio::test]
async fn a_subscriber_passes_over_an_event_of_a_later_release_but_not_over_rubbish() {
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let logged = converse(&runtime_with(redis.sink()).await).await;
    let mut later = serde_json::json!(logged[0]);
    later["type"] = "context_edited".into();
    for text in [later.to_string(), serde_json::json!(logged[0]).to_string(), "rubbish".to_owned()]
    {
        let mut connection = redis.connection();
        let added = connection.xadd("pulse:stream:session/other", "*", &[("p", text)]).await;
        let _: String = added.unwrap();
    }
    let mut subscriber = redis.subscribe("other", Position::START);
    assert_eq!(subscriber.next().await.unwrap().1, logged[0]);
    assert!(matches!(subscriber.next().await, Err(RedisError::Malformed(_))));
}
