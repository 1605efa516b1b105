//! What is sent.

use crate::client;
use crate::support::*;

async fn sent(format: Format, request: Request) -> Received {
    let (server, model) = serving(format, [format.says("ok")]).await;
    streamed(&model, request).await.unwrap();
    server.received().remove(0)
}

fn uses(ids: &[&str]) -> Vec<Part> {
    ids.iter()
        .map(|id| Part::tool_use(id.to_string(), "w.api.get", json!({"city": "Oslo"})))
        .collect()
}

fn results(ids: &[&str]) -> Message {
    let result = |id: &&str| match *id {
        "b" => Part::tool_error(*id, json!("rain")),
        _ => Part::tool_result(*id, json!("rain")),
    };
    Message::new(Role::User, ids.iter().map(result).collect())
}

fn everything() -> Request {
    let image = Part::image("image/png", "AAEC");
    let file = Part::document("q1_report.pdf", "application/pdf", "AwQF");
    let mut request = asking("");
    request.messages = vec![
        Message::system("Be brief."),
        Message::system("Be kind."),
        Message::new(
            Role::User,
            vec![Part::Text("Look.".into()), image, file, Part::cache_checkpoint()],
        ),
        Message::new(Role::Assistant, [vec![Part::Text(" \n".into())], uses(&["a", "b"])].concat()),
        results(&["a", "b"]),
        Message::system("Hurry."),
    ];
    (request.temperature, request.max_tokens) = (Some(0.5), Some(64));
    (request.cache.after_system, request.cache.after_tools) = (true, true);
    request.tool_choice = ToolChoice::Tool("w.api.get".into());
    request
}

#[tokio::test]
async fn openai_gets_every_part_of_a_request() {
    let request = sent(Format::OpenAi, everything()).await;
    let call = |id| json!({"id": id, "type": "function", "function": {"name": "w__api__get", "arguments": r#"{"city":"Oslo"}"#}});
    let expected = json!({
        "model": "usual", "stream": true, "stream_options": {"include_usage": true}, "temperature": 0.5, "max_tokens": 64,
        "tools": [{"type": "function", "function": {"name": "w__api__get", "description": "Does it.", "parameters": tool("").input_schema}}],
        "tool_choice": {"type": "function", "function": {"name": "w__api__get"}},
        "messages": [
            {"role": "system", "content": "Be brief.\n\nBe kind."},
            {"role": "user", "content": [
                {"type": "text", "text": "Look."},
                {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAEC"}},
                {"type": "file", "file": {"filename": "q1_report.pdf", "file_data": "data:application/pdf;base64,AwQF"}},
            ]},
            {"role": "assistant", "content": "", "tool_calls": [call("a"), call("b")]},
            {"role": "tool", "tool_call_id": "a", "content": "rain"},
            {"role": "tool", "tool_call_id": "b", "content": r#"{"error":"rain"}"#},
            {"role": "user", "content": "Hurry."},
        ],
    });
    assert_eq!(request.json(), expected);
    assert_eq!(
        (&*request.path_and_query, request.header("authorization")),
        ("/v1/chat/completions", Some(&*format!("Bearer {KEY}")))
    );
}

#[tokio::test]
async fn anthropic_gets_every_part_of_a_request() {
    let (request, cached) =
        (sent(Format::Anthropic, everything()).await, json!({"type": "ephemeral"}));
    let call = |id| json!({"type": "tool_use", "id": id, "name": "w__api__get", "input": {"city": "Oslo"}});
    let result = |id| json!({"type": "tool_result", "tool_use_id": id, "content": "rain", "is_error": id == "b"});
    let expected = json!({
        "model": "usual", "stream": true, "temperature": 0.5, "max_tokens": 64,
        "system": [{"type": "text", "text": "Be brief."}, {"type": "text", "text": "Be kind.", "cache_control": cached}],
        "tools": [{"name": "w__api__get", "description": "Does it.", "input_schema": tool("").input_schema, "cache_control": cached}],
        "tool_choice": {"type": "tool", "name": "w__api__get"},
        "messages": [
            {"role": "user", "content": [
                {"type": "text", "text": "Look."},
                {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAEC"}},
                {"type": "document", "title": "q1_report.pdf", "cache_control": cached,
                 "source": {"type": "base64", "media_type": "application/pdf", "data": "AwQF"}},
            ]},
            {"role": "assistant", "content": [call("a"), call("b")]},
            {"role": "user", "content": [result("a"), result("b"), {"type": "text", "text": "Hurry.", "cache_control": cached}]},
        ],
    });
    assert_eq!(request.json(), expected);
    assert_eq!(request.path_and_query, "/v1/messages");
    assert_eq!(
        ["x-api-key", "anthropic-version"].map(|name| request.header(name).unwrap()),
        [KEY, "2023-06-01"]
    );
}

#[tokio::test]
async fn bedrock_gets_every_part_of_a_request() {
    let (request, cached) =
        (sent(Format::Bedrock, everything()).await, json!({"cachePoint": {"type": "default"}}));
    let call = |id| json!({"toolUse": {"toolUseId": id, "name": "w__api__get", "input": {"city": "Oslo"}}});
    let expected = json!({
        "inferenceConfig": {"temperature": 0.5, "maxTokens": 64},
        "system": [{"text": "Be brief."}, {"text": "Be kind."}, cached],
        "toolConfig": {
            "tools": [{"toolSpec": {"name": "w__api__get", "description": "Does it.", "inputSchema": {"json": tool("").input_schema}}}, cached],
            "toolChoice": {"tool": {"name": "w__api__get"}},
        },
        "messages": [
            {"role": "user", "content": [
                {"text": "Look."},
                {"image": {"format": "png", "source": {"bytes": "AAEC"}}},
                {"document": {"format": "pdf", "name": "q1 report pdf", "source": {"bytes": "AwQF"}}},
                cached,
            ]},
            {"role": "assistant", "content": [call("a"), call("b")]},
            {"role": "user", "content": [
                {"toolResult": {"toolUseId": "a", "content": [{"text": "rain"}]}},
                {"toolResult": {"toolUseId": "b", "content": [{"text": r#"{"error":"rain"}"#}]}},
                {"text": "Hurry."},
                cached,
            ]},
        ],
    });
    assert_eq!(request.json(), expected);
    assert_eq!(request.path_and_query, "/model/usual/converse-stream");
    assert!(
        request
            .header("authorization")
            .unwrap()
            .starts_with("AWS4-HMAC-SHA256 Credential=AKIDTEST/")
    );
}

#[tokio::test]
async fn the_same_request_is_the_same_bytes_so_that_a_cache_can_find_it() {
    let mut request = asking("hi");
    request.tools[0].input_schema["properties"] =
        (0..20).map(|n| (format!("field{n}"), json!({}))).collect();
    for format in FORMATS {
        assert_eq!(
            sent(format, request.clone()).await.body,
            sent(format, request.clone()).await.body,
            "{format:?}"
        );
    }
}

#[tokio::test]
async fn each_tool_choice_has_its_form() {
    let table = [
        (ToolChoice::Auto, [Value::Null, Value::Null, Value::Null]),
        (ToolChoice::Any, ["required".into(), json!({"type": "any"}), json!({"any": {}})]),
        (ToolChoice::None, ["none".into(), json!({"type": "none"}), Value::Null]),
    ];
    for ((choice, forms), format) in
        table.iter().flat_map(|row| FORMATS.map(|format| (row, format)))
    {
        let mut request = asking("hi");
        request.tool_choice = choice.clone();
        let body = sent(format, request).await.json();
        let found = if format == Format::Bedrock {
            &body["toolConfig"]["toolChoice"]
        } else {
            &body["tool_choice"]
        };
        assert_eq!(*found, forms[format as usize]);
        assert_eq!(
            body["toolConfig"].is_null(),
            format != Format::Bedrock || *choice == ToolChoice::None
        );
    }
}

#[tokio::test]
async fn a_named_model_wins_over_the_class_and_that_over_the_usual_one() {
    for format in FORMATS {
        let server = StandIn::replying([format.whole(&[Block::Text("ok")], Stop::End)]).await;
        let model = client!(format, &server.url, high_reasoning_model("big"), without_streaming());
        let table = [
            (ModelClass::HighReasoning, None, "big"),
            (ModelClass::Small, None, "usual"),
            (ModelClass::HighReasoning, Some("own"), "own"),
        ];
        for (class, name, expected) in table {
            let mut request = asking("hi");
            (request.model_class, request.model) = (class, name.map(str::to_owned));
            assert_eq!(model.target(&request).model.unwrap(), expected);
            assert_eq!(streamed(&model, request).await.unwrap().usage.model_class, Some(class));
            let last = server.received().pop().unwrap();
            let is_asked = last.json()["model"] == expected && last.json()["stream"] == false;
            assert!(
                is_asked || last.path_and_query == format!("/model/{expected}/converse"),
                "{last:?}"
            );
        }
    }
}

#[tokio::test]
async fn thinking_is_asked_for_in_the_way_that_the_model_takes() {
    let thinking = |model: &str, options: ThinkingOptions| {
        let mut request = asking("hi");
        (request.model, request.thinking, request.temperature) =
            (Some(model.to_owned()), Some(options), Some(0.2));
        request
    };
    let mut interleaved = ThinkingOptions::default();
    interleaved.interleaved = true;
    let (old, new) = (
        thinking("claude-haiku-4-5", interleaved),
        thinking("claude-opus-5-5", ThinkingOptions::effort(Effort::High)),
    );
    let (budget, beta) =
        (json!({"type": "enabled", "budget_tokens": 16384}), "interleaved-thinking-2025-05-14");
    let adaptive = json!({"thinking": {"type": "adaptive", "display": "summarized"}, "output_config": {"effort": "high"}});

    let request = sent(Format::Anthropic, old.clone()).await;
    assert_eq!(
        (&request.json()["thinking"], request.header("anthropic-beta")),
        (&budget, Some(beta))
    );
    assert_eq!(
        json!([request.json()["max_tokens"], request.json()["temperature"]]),
        json!([24576, null])
    );
    let body = sent(Format::Anthropic, new.clone()).await.json();
    assert_eq!(
        json!({"thinking": body["thinking"], "output_config": body["output_config"]}),
        adaptive
    );

    let mut short = thinking("claude-haiku-4-5", ThinkingOptions::effort(Effort::High));
    (short.max_tokens, short.messages) = (Some(8000), everything().messages);
    short.messages.extend([Message::assistant("Rain."), Message::user("And now?")]);
    let body = sent(Format::Bedrock, short).await.json();
    assert_eq!(body["additionalModelRequestFields"]["thinking"]["budget_tokens"], 6000);
    assert_eq!(body["messages"][2]["content"][1]["toolResult"]["status"], "error");

    let body = sent(Format::Bedrock, old).await.json();
    assert_eq!(
        body["additionalModelRequestFields"],
        json!({"thinking": budget, "anthropic_beta": [beta]})
    );
    assert_eq!(body["inferenceConfig"], json!({"maxTokens": 24576}));
    assert_eq!(
        sent(Format::Bedrock, new.clone()).await.json()["additionalModelRequestFields"],
        adaptive
    );

    let body = sent(Format::OpenAi, new).await.json();
    assert_eq!(json!([body["reasoning_effort"], body["temperature"]]), json!(["high", null]));
}

#[tokio::test]
async fn no_more_than_four_cache_checkpoints_are_sent_and_the_latest_stay() {
    let mut request = everything();
    for turn in 0..5 {
        request.messages.push(Message::new(
            Role::User,
            vec![Part::Text(format!("turn {turn}")), Part::cache_checkpoint()],
        ));
    }
    for (format, marker) in CLAUDE_FORMATS.into_iter().zip(["cache_control", "cachePoint"]) {
        let body = sent(format, request.clone()).await.json();
        assert_eq!(body.to_string().matches(marker).count(), 4);
        assert!(
            body["messages"][2]["content"]
                .as_array()
                .unwrap()
                .last()
                .unwrap()
                .get(marker)
                .is_some()
        );
    }
}

#[tokio::test]
async fn ids_and_schemas_that_providers_refuse_are_mended_and_extra_fields_win() {
    let mut request = Request::new(vec![
        Message::user("hi"),
        Message::new(Role::Assistant, uses(&["a/b c"])),
        results(&["a/b c"]),
    ]);
    request.tools =
        vec![ToolDefinition::new("w.api.get", "", json!({"anyOf": [{"required": ["a"]}]}))];
    let server = StandIn::replying([Format::Anthropic.says("ok")]).await;
    let model = client!(
        Format::Anthropic,
        &server.url,
        temperature(0.7),
        extra_fields(json!({"top_k": 3, "max_tokens": null}))
    );
    streamed(&model, request).await.unwrap();
    let body = server.received()[0].json();
    let id = body["messages"][1]["content"][0]["id"].as_str().unwrap();
    assert!(id.starts_with("call_") && body["messages"][2]["content"][0]["tool_use_id"] == id);
    let described = r#"The arguments must also fit this schema: {"anyOf":[{"required":["a"]}]}"#;
    assert_eq!(
        body["tools"][0]["input_schema"],
        json!({"type": "object", "properties": {}, "description": described})
    );
    assert_eq!(
        (&body["temperature"], &body["top_k"], body.get("max_tokens")),
        (&json!(0.7), &json!(3), None)
    );
}

#[tokio::test]
async fn bedrocks_ordering_rules_are_checked_before_anything_is_sent() {
    let thought = || vec![Part::Thinking(Thinking::signed("hm", "sig"))];
    let says = |parts: &[Vec<Part>]| Message::new(Role::Assistant, parts.concat());
    let table = [
        (vec![Message::assistant("hello"), results(&["a"])], Some("right after")),
        (vec![says(&[thought(), uses(&["a"])]), results(&["c"])], Some("right after")),
        (vec![says(&[thought(), uses(&["a"])]), results(&["a", "a"])], Some("more tool results")),
        (
            vec![
                says(&[thought(), uses(&["a"])]),
                results(&["a"]),
                says(&[uses(&["c"])]),
                results(&["c"]),
            ],
            None,
        ),
    ];
    let earlier = vec![
        says(&[uses(&["a"])]),
        results(&["a"]),
        Message::assistant("Rain."),
        Message::user("And now?"),
    ];
    let more = [(earlier, None), (vec![says(&[thought(), uses(&["a"])])], Some("have no results"))];
    for (messages, fault) in table.into_iter().chain(more) {
        let mut request = asking("hi");
        request.messages.extend(messages);
        (request.thinking, request.run_id) =
            (Some(ThinkingOptions::budget(2048)), Some("r1".into()));
        let (server, model) = serving(Format::Bedrock, [Format::Bedrock.says("ok")]).await;
        let outcome = streamed(&model, request).await;
        assert_eq!(server.received().len(), usize::from(fault.is_none()), "{fault:?}");
        if let Some(fault) = fault {
            let error = outcome.unwrap_err();
            assert!(
                error.kind == ErrorKind::InvalidRequest
                    && error.message.contains(fault)
                    && error.message.contains("run r1"),
                "{error}"
            );
        }
    }
}

#[tokio::test]
async fn a_tool_loop_that_has_lost_its_thinking_goes_on_without_a_budget() {
    let thought = || vec![Part::Thinking(Thinking::signed("hm", "sig"))];
    let round = |parts: Vec<Part>, id| {
        vec![Message::new(Role::Assistant, [parts, uses(&[id])].concat()), results(&[id])]
    };
    let next_prompt = vec![Message::assistant("Rain."), Message::user("And now?")];
    let budget = ThinkingOptions::budget(2048);
    let table = [
        (budget, [round(thought(), "a"), round(vec![], "c")], Some("enabled")),
        (budget, [round(vec![], "a"), vec![Message::system("Hurry.")]], None),
        (budget, [round(vec![], "a"), round(thought(), "c")], None),
        (budget, [round(vec![], "a"), next_prompt], Some("enabled")),
        (ThinkingOptions::effort(Effort::Low), [round(vec![], "a"), vec![]], Some("adaptive")),
    ];
    for (options, messages, expected) in table {
        let mut request = asking("hi");
        request.messages.extend(messages.concat());
        request.thinking = Some(options);
        for format in CLAUDE_FORMATS {
            let body = sent(format, request.clone()).await.json();
            let fields = body.get("additionalModelRequestFields").unwrap_or(&body);
            assert_eq!(fields["thinking"]["type"].as_str(), expected, "{body}");
            if expected.is_none() {
                assert!(!body.to_string().contains("signature"), "{body}");
            }
        }
    }
}

#[tokio::test]
async fn an_assistant_message_is_sent_in_the_order_of_its_parts() {
    let thought = |text| Part::Thinking(Thinking::signed(text, "sig"));
    let parts = vec![thought("one"), Part::Text("two".into()), thought("three")];
    let mut request = asking("hi");
    request.messages.push(Message::new(Role::Assistant, [parts, uses(&["a"])].concat()));
    request.messages.push(results(&["a"]));
    let blocks =
        [Block::Thinking("one", "sig"), Block::Text("two"), Block::Thinking("three", "sig")];
    for format in CLAUDE_FORMATS {
        let body = sent(format, request.clone()).await.json();
        let content = body["messages"][1]["content"].as_array().unwrap();
        assert_eq!(content[..3], blocks.map(|block| format.block(block)));
        assert!(content[3].to_string().contains("w__api__get"));
    }
}

#[tokio::test]
async fn a_context_window_holds_only_for_the_model_that_it_was_set_for() {
    for format in FORMATS {
        let model = client!(
            format,
            "http://127.0.0.1:1",
            context_window(9000),
            small_model("tiny"),
            context_window_of("tiny", 2000)
        );
        let limited = RateLimiter::builder(1000).build().unwrap().wrap(model);
        for (class, name, window) in [
            (ModelClass::default(), None, Some(9000)),
            (ModelClass::HighReasoning, None, Some(9000)),
            (ModelClass::Small, None, Some(2000)),
            (ModelClass::Small, Some("usual"), Some(9000)),
            (ModelClass::default(), Some("other"), None),
        ] {
            let mut request = asking("hi");
            request.model_class = class;
            request.model = name.map(str::to_owned);
            assert_eq!(limited.target(&request).context_window, window, "{class:?} {name:?}");
        }
    }
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let local = || OpenAi::builder("m").base_url("http://127.0.0.1:1");
    let table = [
        (local().base_url("localhost:11434"), "base URL"),
        (local().small_model(" "), "model"),
        (local().api_key("a\nb"), "header authorization"),
        (local().idle_timeout(seconds(0)), "timeout"),
        (local().context_window(0), "context_window"),
        (local().temperature(f32::NAN), "temperature"),
        (local().extra_fields(json!([])), "extra fields"),
    ];
    for (builder, what) in table {
        assert!(
            builder.build().unwrap_err().to_string().starts_with(&format!("invalid {what}:")),
            "{what}"
        );
    }
    let no_region = Bedrock::builder("m").sdk_config(&aws_config::SdkConfig::builder().build());
    assert!(matches!(
        no_region.build().await,
        Err(SetupError::Missing { variable: "AWS_REGION", .. })
    ));
}
