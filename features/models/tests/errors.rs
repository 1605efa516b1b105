//! What goes wrong, and what is said about it.

use std::sync::Arc;

use cairnflow_runtime::{Agent, ModelPlanner, Runtime};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client;
use crate::support::*;

#[tokio::test]
async fn each_error_has_its_kind_and_is_tried_once() {
    use ErrorKind::{
        Auth, ContextOverflow, InvalidRequest, RateLimited, Timeout, Unavailable, Unknown,
    };
    let table = [
        (Format::OpenAi, 429, "rate_limit_exceeded", RateLimited),
        (Format::OpenAi, 429, "insufficient_quota", Auth),
        (Format::OpenAi, 401, "invalid_api_key", Auth),
        (Format::OpenAi, 400, "context_length_exceeded", ContextOverflow),
        (Format::OpenAi, 404, "model_not_found", InvalidRequest),
        (Format::OpenAi, 400, "api_error", InvalidRequest),
        (Format::OpenAi, 503, "other", Unavailable),
        (Format::OpenAi, 418, "other", Unknown),
        (Format::Anthropic, 429, "rate_limit_error", RateLimited),
        (Format::Anthropic, 529, "overloaded_error", Unavailable),
        (Format::Anthropic, 413, "request_too_large", ContextOverflow),
        (Format::Anthropic, 403, "permission_error", Auth),
        (Format::Anthropic, 504, "timeout_error", Timeout),
        (Format::Bedrock, 429, "ThrottlingException", RateLimited),
        (Format::Bedrock, 429, "ModelNotReadyException", Unavailable),
        (Format::Bedrock, 400, "ValidationException", InvalidRequest),
        (Format::Bedrock, 403, "AccessDeniedException", Auth),
        (Format::Bedrock, 408, "ModelTimeoutException", Timeout),
        (Format::Bedrock, 500, "InternalServerException", Unavailable),
    ];
    for (format, status, code, kind) in table {
        let (server, model) =
            serving(format, [format.error(status, code, "why").header("retry-after", "7")]).await;
        for error in [
            streamed(&model, asking("hi")).await.unwrap_err(),
            model.complete(asking("hi")).await.unwrap_err(),
        ] {
            assert_eq!(
                (error.kind, error.http_status, error.code.as_deref()),
                (kind, Some(status), Some(code))
            );
            assert_eq!(error.message, "why");
            let wait = if kind == ContextOverflow { None } else { Some(seconds(7)) };
            assert_eq!(error.retry_after, wait);
            assert_eq!(error.provider, model.target(&asking("")).provider);
        }
        assert_eq!(server.received().len(), 2, "{code}");
    }
}

#[tokio::test]
async fn throttling_in_mid_stream_a_gateways_page_and_a_closed_port_have_their_kinds() {
    for format in FORMATS {
        let page = Reply {
            status: 502,
            ..Reply::pieces("text/html", vec![b"<h1>Bad \xff gateway</h1>".to_vec()])
        };
        let (server, model) =
            serving(format, [format.throttles_in_mid_stream("later"), page]).await;
        let chunks: Vec<_> = model.stream(asking("hi")).await.unwrap().collect().await;
        assert!(
            matches!(&chunks[..], [Ok(Chunk::Text(_)), Err(error)] if error.kind == ErrorKind::RateLimited),
            "{chunks:?}"
        );
        let error = streamed(&model, asking("hi")).await.unwrap_err();
        assert_eq!((error.kind, error.http_status), (ErrorKind::Unavailable, Some(502)));
        drop(server);

        // Bound, so that nobody else has the port, but not listening.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let model = client!(format, &format!("http://{}", socket.local_addr().unwrap()));
        let error = streamed(&model, asking("hi")).await.unwrap_err();
        assert!(
            error.kind == ErrorKind::Unavailable && error.message.contains("refused"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn bedrock_without_credentials_is_an_auth_error() {
    let server = StandIn::replying([Format::Bedrock.says("ok")]).await;
    let config = aws_config::SdkConfig::builder().endpoint_url(&server.url).build();
    let model =
        Bedrock::builder("m").sdk_config(&config).region("us-east-1").build().await.unwrap();
    let error = model.complete(asking("hi")).await.unwrap_err();
    assert_eq!((error.kind, server.received().len()), (ErrorKind::Auth, 0), "{error}");
}

#[tokio::test(start_paused = true)]
async fn silence_times_out_before_the_answer_and_in_the_middle_of_it() {
    for format in FORMATS {
        let server = StandIn::replying([format
            .says("Hello")
            .cut(if format == Format::Anthropic { 4 } else { 2 }, Ending::Hang)])
        .await;
        let model = client!(format, &server.url, idle_timeout(seconds(30)));
        let mut chunks = with_clock_held(model.stream(asking("hi"))).await.unwrap();
        with_clock_held(chunks.try_next()).await.unwrap();
        let (began, error) = (Instant::now(), chunks.try_next().await.unwrap_err());
        assert_eq!((error.kind, began.elapsed().as_secs()), (ErrorKind::Timeout, 30), "{format:?}");

        let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", mute.local_addr().unwrap());
        let model =
            client!(format, &url, connect_timeout(seconds(900)), response_timeout(seconds(45)));
        let (began, error) = (Instant::now(), model.complete(asking("hi")).await.unwrap_err());
        assert_eq!((error.kind, began.elapsed().as_secs()), (ErrorKind::Timeout, 45), "{format:?}");

        // A TLS handshake that is never answered is part of connecting.
        let model = client!(format, &url.replace("http", "https"), connect_timeout(seconds(3)));
        let (began, error) = (Instant::now(), model.complete(asking("hi")).await.unwrap_err());
        assert_eq!(
            (error.kind, began.elapsed().as_secs()),
            (ErrorKind::Timeout, 3),
            "{format:?}: {error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_engine_waits_as_long_as_the_provider_asks() {
    for format in FORMATS {
        let times = Arc::new(Mutex::new(Vec::new()));
        let seen = times.clone();
        let server = StandIn::start(move |_, number| {
            seen.lock().push(Instant::now());
            if number == 0 {
                format.throttles().header("retry-after", "42")
            } else {
                format.says("Done.")
            }
        });
        let server = server.await;
        let planner = ModelPlanner::new(ClockHeld(client!(format, &server.url)));
        let clock = cairnflow_runtime::engine::time::TokioClock::starting_at(Default::default());
        let engine = cairnflow_runtime::engine::Engine::builder().clock(clock);
        let runtime = Runtime::builder()
            .engine(engine)
            .agent(Agent::new("w.chat", planner))
            .in_memory()
            .await
            .unwrap();
        runtime.create_session("s").await.unwrap();
        assert_eq!(runtime.agent("w.chat").run("s", "hi").await.unwrap().text(), Some("Done."));
        let times = times.lock();
        assert_eq!((times.len(), (times[1] - times[0]).as_secs()), (2, 42), "{format:?}");
    }
}

#[tokio::test]
async fn a_key_that_the_server_quotes_reaches_no_log_trace_or_error() {
    let quote = format!("bad key {KEY}, or {}…", &KEY[..10]);
    for format in FORMATS {
        let replies = [format.throttles_in_mid_stream(&quote), format.error(401, KEY, &quote)];
        let server = StandIn::replying(replies).await;
        let (logs, folder) = (Logs::capture(), tempfile::tempdir().unwrap());
        let retry = cairnflow_runtime::Retry::attempts(2).backoff(seconds(0), 1.0);
        let agent = Agent::new("w.chat", ModelPlanner::new(client!(format, &server.url)));
        let agent = agent.policy(cairnflow_runtime::RunPolicy::new().planner_retry(retry));
        let runtime = Runtime::builder().agent(agent).trace_content().open(&folder).await.unwrap();
        runtime.create_session("s").await.unwrap();
        let error = format!("{:?}", runtime.agent("w.chat").run("s", "hi").await.unwrap_err());
        runtime.shutdown().await.unwrap();
        let segments = std::fs::read_dir(folder.path().join("segments")).unwrap();
        let stored: Vec<_> =
            segments.flat_map(|it| std::fs::read(it.unwrap().path()).unwrap()).collect();
        let stored = String::from_utf8_lossy(&stored).into_owned();
        assert!(
            error.contains("bad key [redacted], or [redacted]")
                && stored.contains("bad key [redacted]"),
            "{error}"
        );
        assert!(logs.text().contains("gen_ai.provider.name"));
        for (place, text) in [("error", error), ("log", stored), ("traces", logs.text())] {
            let leak =
                text.lines().find(|line| line.contains(&KEY[..10]) || line.contains(AWS_SECRET));
            assert_eq!(leak, None, "{format:?}: {place}");
        }
    }
}

#[tokio::test]
async fn debug_output_has_no_key_and_a_redirect_gets_none() {
    let elsewhere = StandIn::replying([Format::Anthropic.says("ok")]).await;
    let server =
        StandIn::replying([Reply::json(307, &json!({})).header("location", &elsewhere.url)]).await;
    let url = format!("{}/v1?key={KEY}", server.url);
    let openai = OpenAi::builder("m").base_url(&url).api_key(KEY).header("x-other", KEY);
    let anthropic = Anthropic::builder("m").base_url(&url).api_key(KEY);
    let bedrock = Bedrock::builder("m").sdk_config(&aws_config(&server.url));
    let builders = format!("{openai:?} {anthropic:?} {bedrock:?}");
    let clients =
        (openai.build().unwrap(), anthropic.build().unwrap(), bedrock.build().await.unwrap());
    let error = clients.1.complete(asking("hi")).await.unwrap_err();
    assert_eq!((error.http_status, elsewhere.received().len()), (Some(307), 0));
    assert_eq!(server.received()[0].path_and_query, format!("/v1/messages?key={KEY}"));
    let shown = format!("{builders} {clients:?} {error:?}");
    assert!(!shown.contains(KEY) && !shown.contains(AWS_SECRET), "{shown}");
}
