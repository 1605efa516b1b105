//! The ways in which servers that imitate OpenAI differ from it.

use crate::support::*;

const DONE: &str = "data: [DONE]";

fn call(fields: Value) -> Value {
    delta(json!({"tool_calls": [fields]}))
}

fn function(name: &str, arguments: impl Into<Value>) -> Value {
    json!({"name": name, "arguments": arguments.into()})
}

async fn read(events: Vec<Value>) -> Result<Response, ModelError> {
    let (_server, model) = serving(Format::OpenAi, [sse(events)]).await;
    streamed(&model, asking("hi")).await
}

#[tokio::test]
async fn two_calls_are_told_apart_however_they_are_numbered() {
    let (a, b) = (function("a", r#"{"n":1}"#), function("b", r#"{"n":2}"#));
    let table = [
        ("no index", vec![json!({"id": "1", "function": a}), json!({"id": "2", "function": b})]),
        (
            "one index",
            vec![
                json!({"index": 0, "id": "1", "function": a}),
                json!({"index": 0, "id": "2", "function": b}),
            ],
        ),
        (
            "no id",
            vec![json!({"index": 1, "function": a}), json!({"index": 2, "id": "", "function": b})],
        ),
        (
            "no id, and arguments later",
            vec![
                json!({"function": a}),
                json!({"function": function("b", "")}),
                json!({"function": function("", r#"{"n":2}"#)}),
            ],
        ),
        ("neither", vec![json!({"function": a}), json!({"function": b})]),
        (
            "one id",
            vec![
                json!({"index": 0, "id": "1", "function": a}),
                json!({"index": 1, "id": "1", "function": b}),
            ],
        ),
        (
            "objects",
            vec![
                json!({"function": function("a", json!({"n": 1}))}),
                json!({"function": function("b", json!({"n": 2}))}),
            ],
        ),
        (
            "interleaved, with names repeated or late and ids that change",
            vec![
                json!({"index": 0, "id": "1", "function": function("a", r#"{"n""#)}),
                json!({"index": 1, "id": "2", "function": {"arguments": r#"{"n""#}}),
                json!({"index": 0, "id": "1", "function": function("a", ":1")}),
                json!({"index": 0, "id": "3", "function": function("", "}")}),
                json!({"index": 1, "id": null, "function": function("b", ":2}")}),
            ],
        ),
    ];
    for (quirk, deltas) in table {
        // Some say `stop` after calls.
        let response =
            read(deltas.into_iter().map(call).chain([finish("stop")]).collect()).await.unwrap();
        let calls: Vec<_> =
            response.tool_calls.iter().map(|it| json!([it.name, it.payload])).collect();
        assert_eq!(calls, [json!(["a", {"n": 1}]), json!(["b", {"n": 2}])], "{quirk}");
        assert_eq!(response.stop_reason, StopReason::ToolUse);
    }
}

#[tokio::test]
async fn comments_empty_events_and_running_totals_do_no_harm() {
    let counted = |text: Value, tokens: u64| {
        let mut event = delta(json!({"content": text}));
        event["usage"] = json!({"prompt_tokens": 5, "completion_tokens": tokens});
        event
    };
    let events = vec![
        "\u{feff}: keep-alive".into(),
        json!({"choices": null, "usage": null, "error": null}),
        counted("a".into(), 1),
        "data:".into(),
        counted(json!([{"type": "text", "text": "b"}]), 2),
        DONE.into(),
    ];
    let response = read(events).await.unwrap();
    assert_eq!((&*response.text, response.usage.total_tokens), ("ab", 7));
}

#[tokio::test]
async fn an_error_in_any_shape_fails_the_stream_even_if_done_follows() {
    let table = [
        (json!({"error": "out of memory"}), ErrorKind::Unavailable),
        (json!({"object": "error", "message": "too long", "code": 400}), ErrorKind::InvalidRequest),
        (
            json!({"choices": [{"delta": {}, "error": {"code": 429, "message": "busy"}}]}),
            ErrorKind::RateLimited,
        ),
        (finish("abort"), ErrorKind::Unavailable),
        (r#"error: {"code":500}"#.into(), ErrorKind::Unavailable),
        ("event: error\ndata: {\"detail\":\"no\"}".into(), ErrorKind::Unavailable),
        ("data: {not json".into(), ErrorKind::Unavailable),
        (call(json!({"function": function("a", "")})), ErrorKind::Unavailable),
    ];
    for (event, kind) in table {
        let error = read(vec![delta(json!({"content": "a"})), event.clone(), DONE.into()])
            .await
            .unwrap_err();
        assert_eq!(error.kind, kind, "{event}");
    }
}

#[tokio::test]
async fn a_call_that_used_up_the_token_limit_counts_as_cut_whatever_the_server_says() {
    let reply = Format::OpenAi.stream(&[Block::Call("a", "{}")], Stop::Tools);
    let server = StandIn::replying([reply]).await;
    for (limit, calls) in [(7, 0), (8, 1)] {
        let model = OpenAi::builder("m")
            .base_url(&server.url)
            .max_tokens(limit)
            .use_max_completion_tokens(true);
        let response =
            drain(model.build().unwrap().stream(asking("hi")).await.unwrap()).await.unwrap();
        assert_eq!(response.tool_calls.len(), calls);
        assert_eq!(server.received().pop().unwrap().json()["max_completion_tokens"], limit);
    }
}

#[tokio::test]
async fn a_server_may_stream_or_not_whatever_it_is_asked() {
    let format = Format::OpenAi;
    let (_server, model) =
        serving(format, [format.whole(&[Block::Text("a")], Stop::End), format.says("b")]).await;
    assert_eq!(streamed(&model, asking("hi")).await.unwrap().text, "a");
    assert_eq!(model.complete(asking("hi")).await.unwrap().text, "b");
}

#[tokio::test]
async fn reasoning_and_signatures_go_back_with_their_calls_to_no_other_provider() {
    let extra = json!({"google": {"thought_signature": "c2ln"}});
    let response = read(vec![
        delta(json!({"reasoning_content": "hm", "reasoning": "hm"})),
        call(json!({"id": "1", "function": function("a", "{}")})),
        call(json!({"id": "2", "function": function("b", "{}")})),
        call(json!({"extra_content": extra})),
        finish("tool_calls"),
    ]);
    let thinking = response.await.unwrap().thinking.into_iter().map(Part::Thinking);
    let uses = ["1", "2"].map(|id| Part::tool_use(id, "w.api.get", json!({})));
    let mut ledger = Ledger::new(vec![Message::user("hi")]).unwrap();
    ledger.push(Message::new(Role::Assistant, thinking.chain(uses).collect()));
    for format in FORMATS {
        let (server, model) = serving(format, [format.says("ok")]).await;
        streamed(&model, Request::new(ledger.messages().to_vec())).await.unwrap();
        let sent = server.received()[0].json()["messages"][1].clone();
        if format == Format::OpenAi {
            assert_eq!(sent["reasoning_content"], "hm");
            assert_eq!(
                [&sent["tool_calls"][0]["extra_content"], &sent["tool_calls"][1]["extra_content"]],
                [&Value::Null, &extra]
            );
        } else {
            assert_eq!(sent["content"].as_array().unwrap().len(), 2, "{sent}");
        }
    }
}
