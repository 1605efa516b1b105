//! What comes back, whole or in pieces.

use cairnflow_runtime::policy::ToolFilter;
use cairnflow_runtime::{Agent, Failure, ModelPlanner, Runtime, Tool};

use crate::client;
use crate::support::*;

const GET: &str = "w__api__get";
const RICH: [Block<'_>; 4] = [
    Block::Thinking("Två städer 🤔", "c2ln"),
    Block::Text("Jag kollar — 天気 🌦"),
    Block::Call(GET, r#"{"city":"Malmö 🌊"}"#),
    Block::Call(GET, r#"{"city":"Oslo","days":[1,-2,0.5]}"#),
];

fn calls_of(response: &Response) -> Vec<(&str, Value)> {
    response.tool_calls.iter().map(|call| (call.name.as_str(), call.payload.clone())).collect()
}

#[tokio::test]
async fn a_response_is_the_same_streamed_and_whole() {
    for format in FORMATS {
        let (_server, model) =
            serving(format, [format.stream(&RICH, Stop::Tools), format.whole(&RICH, Stop::Tools)])
                .await;
        let response = streamed(&model, asking("hi")).await.unwrap();
        assert_eq!(model.complete(asking("hi")).await.unwrap(), response, "{format:?}");

        let signature = (format != Format::OpenAi).then_some("c2ln");
        assert_eq!(
            (&*response.thinking[0].text, response.thinking[0].signature.as_deref()),
            ("Två städer 🤔", signature)
        );
        assert_eq!(
            (&*response.text, &response.stop_reason),
            ("Jag kollar — 天気 🌦", &StopReason::ToolUse)
        );
        let second = json!({"city": "Oslo", "days": [1, -2, 0.5]});
        assert_eq!(
            calls_of(&response),
            [("w.api.get", json!({"city": "Malmö 🌊"})), ("w.api.get", second)]
        );
        assert_eq!(response.tool_calls[1].id.as_deref(), Some("id3"));
        let Usage {
            input_tokens,
            output_tokens,
            total_tokens,
            cache_read_tokens,
            cache_write_tokens,
            model,
            ..
        } = response.usage;
        assert_eq!(
            [input_tokens, output_tokens, total_tokens, cache_read_tokens, cache_write_tokens],
            [100, 7, 107, 30, 20]
        );
        assert_eq!(model.unwrap(), if format == Format::Bedrock { "usual" } else { "served" });
    }
}

fn order_of(response: Response) -> Vec<String> {
    let label = |chunk| match chunk {
        Chunk::Thinking(thinking) => Some(thinking.text),
        Chunk::Text(text) => Some(text),
        Chunk::ToolCall(_) => Some("call".to_owned()),
        _ => None,
    };
    response.into_chunks().into_iter().filter_map(label).collect()
}

#[tokio::test]
async fn blocks_come_out_in_the_order_in_which_the_model_gave_them() {
    let blocks = [
        Block::Thinking("one", "c2ln"),
        Block::Text("two"),
        Block::Thinking("three", "c2ln"),
        Block::Call(GET, "{}"),
        Block::Thinking("four", "c2ln"),
        Block::Text("five"),
        Block::Call(GET, "{}"),
    ];
    let order = ["one", "two", "three", "call", "four", "five", "call"];
    for format in CLAUDE_FORMATS {
        let replies = [format.stream(&blocks, Stop::Tools), format.whole(&blocks, Stop::Tools)];
        let (_server, model) = serving(format, replies).await;
        assert_eq!(order_of(streamed(&model, asking("hi")).await.unwrap()), order);
        assert_eq!(order_of(model.complete(asking("hi")).await.unwrap()), order);
    }

    let thinking = |text| json!({"type": "thinking", "thinking": [{"text": text}]});
    let message = json!({
        "content": [thinking("one"), {"type": "text", "text": "two"}, thinking("three")],
        "tool_calls": [{"id": "a", "function": {"name": GET, "arguments": "{}"}}],
    });
    let whole = Reply::json(200, &json!({"choices": [{"message": message}]}));
    let replies = [Format::OpenAi.stream(&blocks[..4], Stop::Tools), whole];
    let (_server, model) = serving(Format::OpenAi, replies).await;
    assert_eq!(order_of(streamed(&model, asking("hi")).await.unwrap()), order[..4]);
    assert_eq!(order_of(model.complete(asking("hi")).await.unwrap()), order[..4]);
}

#[tokio::test]
async fn pieces_come_as_they_arrive_and_not_at_the_end() {
    for format in FORMATS {
        let reply = format.stream(&RICH[..3], Stop::Tools);
        let before_the_stop = reply.pieces.len() - 3;
        let (_server, model) = serving(format, [reply.cut(before_the_stop, Ending::Hang)]).await;
        let chunks: Vec<_> =
            model.stream(asking("hi")).await.unwrap().take(7).try_collect().await.unwrap();
        use Chunk::{Text, Thinking, ThinkingDelta, ToolCallDelta};
        assert!(
            matches!(&chunks[..], [ThinkingDelta(_), ThinkingDelta(_), Thinking(_), Text(_), Text(_), ToolCallDelta { name, .. }, ToolCallDelta { .. }] if name == "w.api.get"),
            "{format:?}: {chunks:?}"
        );
    }
}

#[tokio::test]
async fn a_stream_gives_the_same_result_at_every_split_point() {
    for format in FORMATS {
        let reply = format.stream(&RICH[1..3], Stop::Tools);
        let bytes = reply.pieces.concat();
        let length = bytes.len();
        let split = move |_: &Received, at: usize| Reply {
            pieces: vec![bytes[..at].to_vec(), bytes[at..].to_vec()],
            ..reply.clone()
        };
        let server = StandIn::start(split).await;
        let model = client!(format, &server.url);
        let unsplit = streamed(&model, asking("hi")).await.unwrap();
        assert_eq!(unsplit.tool_calls.len(), 1);
        for at in 1..length {
            assert_eq!(
                streamed(&model, asking("hi")).await.unwrap(),
                unsplit,
                "{format:?} split at {at}"
            );
        }
    }
}

#[tokio::test]
async fn a_finished_call_with_empty_argument_text_has_an_empty_object() {
    for format in FORMATS {
        let (_server, model) =
            serving(format, [format.stream(&[Block::Call(GET, "")], Stop::Tools)]).await;
        assert_eq!(
            calls_of(&streamed(&model, asking("hi")).await.unwrap()),
            [("w.api.get", json!({}))]
        );
    }
}

#[tokio::test]
async fn a_call_that_the_token_limit_or_a_filter_cuts_never_comes_out() {
    for format in FORMATS {
        for (stop, reason) in
            [(Stop::Length, StopReason::MaxTokens), (Stop::Filter, StopReason::Refused)]
        {
            for arguments in ["", r#"{"city":"Os"#, "{}"] {
                let blocks = [Block::Text("Now."), Block::Call(GET, arguments)];
                let (_server, model) =
                    serving(format, [format.stream(&blocks, stop), format.whole(&blocks, stop)])
                        .await;
                for response in
                    [streamed(&model, asking("hi")).await, model.complete(asking("hi")).await]
                {
                    let response = response.unwrap();
                    assert_eq!(
                        (response.tool_calls.len(), &response.stop_reason),
                        (0, &reason),
                        "{format:?}"
                    );
                    assert!(cairnflow_runtime::Plan::try_from(response).is_err());
                }
            }
        }
    }
}

#[tokio::test]
async fn a_call_that_a_closed_connection_cuts_never_comes_out() {
    for format in FORMATS {
        let reply = format.stream(&[Block::Call(GET, r#"{"city":"Oslo"}"#)], Stop::Tools);
        let with_the_reason = reply.pieces.len() - if format == Format::OpenAi { 2 } else { 1 };
        for (pieces, ending) in
            (0..with_the_reason).flat_map(|it| [(it, Ending::Close), (it, Ending::Break)])
        {
            let (_server, model) = serving(format, [reply.clone().cut(pieces, ending)]).await;
            let chunks = match model.stream(asking("hi")).await {
                Ok(chunks) => chunks.collect().await,
                Err(error) => vec![Err(error)],
            };
            assert!(
                !chunks
                    .iter()
                    .any(|chunk| matches!(chunk, Ok(Chunk::ToolCall(_) | Chunk::Stop(_))))
            );
            let error = chunks.last().unwrap().as_ref().unwrap_err();
            assert_eq!(error.kind, ErrorKind::Unavailable, "{format:?} after {pieces}: {error}");
        }
    }
}

async fn name_of(meta: cairnflow_runtime::ToolCallMeta, (): ()) -> Result<String, Failure> {
    Ok(meta.tool_name().to_owned())
}

async fn runtime_with(model: Model, tools: &[&str]) -> Runtime {
    let agent = Agent::new("w.chat", ModelPlanner::new(model));
    let agent = tools.iter().fold(agent, |agent, name| agent.tool(Tool::new(*name, name_of)));
    let runtime = Runtime::builder().agent(agent).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    runtime
}

#[tokio::test]
async fn redacted_and_empty_signed_thinking_goes_back_unchanged_and_in_order() {
    let thoughts = [
        Block::Thinking("", "c2lnMQ=="),
        Block::Redacted("AP8Q/+4="),
        Block::Thinking("So.\n", "c2lnMg=="),
    ];
    for format in CLAUDE_FORMATS {
        let first =
            format.stream(&[&thoughts[..], &[Block::Call(GET, "{}")]].concat(), Stop::Tools);
        let (server, model) = serving(format, [first, format.says("Done.")]).await;
        let runtime = runtime_with(model, &["w.api.get"]).await;
        assert_eq!(runtime.agent("w.chat").run("s", "hi").await.unwrap().text(), Some("Done."));
        let sent = server.received()[1].json()["messages"][1]["content"].clone();
        assert_eq!(sent.as_array().unwrap()[..3], thoughts.map(|block| format.block(block)));
    }
}

#[tokio::test]
async fn awkward_tool_names_map_one_to_one_and_policy_sees_the_real_ones() {
    let (long, longer) =
        (format!("w.api.{}", "x".repeat(80)), format!("w.api.y{}", "x".repeat(80)));
    let names = ["w.api.a.b", "w.api.a_b", "w.api.a__b", &long, &longer];
    for format in FORMATS {
        let wire_names = move |request: &Received| -> Vec<String> {
            let (list, name) = [
                ("/tools", "/function/name"),
                ("/tools", "/name"),
                ("/toolConfig/tools", "/toolSpec/name"),
            ][format as usize];
            let tools = request.json().pointer(list).unwrap().as_array().unwrap().clone();
            tools
                .iter()
                .map(|tool| tool.pointer(name).unwrap().as_str().unwrap().to_owned())
                .collect()
        };
        let server = StandIn::start(move |request, number| {
            let names = wire_names(request);
            let calls: Vec<_> = names.iter().map(|name| Block::Call(name, "")).collect();
            if number % 2 == 0 { format.stream(&calls, Stop::Tools) } else { format.says("Done.") }
        });
        let server = server.await;
        let runtime = runtime_with(client!(format, &server.url), &names).await;
        for (blocked, expected) in [("none", names.to_vec()), (names[0], names[1..].to_vec())] {
            let run = runtime
                .agent("w.chat")
                .start("s", "hi")
                .tools(ToolFilter::new().block_tools([blocked]))
                .await
                .unwrap();
            run.result().await.unwrap();
            let results =
                run.transcript().await.unwrap().swap_remove(2).parts.into_iter().map(|part| {
                    match part {
                        Part::ToolResult { content, .. } => content,
                        other => panic!("{other:?}"),
                    }
                });
            assert_eq!(results.collect::<Vec<_>>(), expected, "{format:?}");
        }
        let (all, fewer) = (wire_names(&server.received()[0]), wire_names(&server.received()[2]));
        assert!(all.iter().all(|name| name.len() <= 64 && !name.contains('.')));
        assert_eq!(all[1..], fewer, "a name must not depend on the other tools");
    }
}
