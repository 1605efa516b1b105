//! Requests and responses that do not fit the context window.

use crate::client;
use crate::support::*;

#[tokio::test]
async fn an_overflow_is_recognized_in_each_shape_of_body_and_any_content_type() {
    let long =
        "This model's maximum context length is 700 tokens. However, you requested 900 tokens";
    let claude = "prompt is too long: 900 tokens > 700 maximum";
    let gemini = "The input token count (900) exceeds the maximum number of tokens allowed (700).";
    let table = [
        (json!({"type": "error", "error": {"message": claude}}), true),
        (json!({"error": {"message": long, "code": 400}}), true),
        (json!([{"error": {"message": gemini, "status": "INVALID_ARGUMENT"}}]), true),
        (json!({"object": "error", "message": long}), true),
        (json!({"error": long}), true),
        (json!({"detail": long}), true),
        (json!({"error": {"message": "Provider failed", "metadata": {"raw": claude}}}), true),
        (
            json!({"error": {"type": "exceed_context_size_error", "n_ctx": 700, "n_prompt_tokens": 900}}),
            true,
        ),
        (json!({"error": {"message": "No.", "code": "context_length_exceeded"}}), false),
        (
            json!({"error": {"message": "No.", "type": "too_many_prompt_tokens", "code": 400}}),
            false,
        ),
    ];
    for (body, has_figures) in table {
        for format in FORMATS {
            let bytes = vec![body.to_string().into_bytes()];
            let reply = Reply { status: 400, ..Reply::pieces("application/octet-stream", bytes) };
            let (_server, model) = serving(format, [reply]).await;
            let error = streamed(&model, asking("hi")).await.unwrap_err();
            assert_eq!(error.kind, ErrorKind::ContextOverflow, "{format:?} {body}");
            assert_eq!(error.context_window, has_figures.then_some(700), "{body}");
            assert_eq!(error.requested_tokens, has_figures.then_some(900), "{body}");
        }
    }
}

#[tokio::test]
async fn an_overflow_and_refused_thinking_are_recognized_before_and_in_mid_stream() {
    let overflow = "Input is too long for requested model.";
    let thinking = "messages.1.content.0: Invalid `signature` in `thinking` block";
    for format in FORMATS {
        for message in [overflow, thinking] {
            let mut broken = format.says("Hello").cut(2, Ending::Close);
            broken.pieces.push(match format {
                Format::Bedrock => {
                    frame("exception", "validationException", json!({"message": message}))
                }
                _ => sse([json!({"error": {"code": 500, "message": message}})]).pieces.remove(0),
            });
            for reply in [format.error(400, "ValidationException", message), broken] {
                let (_server, model) = serving(format, [reply]).await;
                let error = streamed(&model, asking("hi")).await.unwrap_err();
                assert_eq!(error.kind == ErrorKind::ContextOverflow, message == overflow);
                assert_eq!(error.refuses_thinking, message == thinking, "{format:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_window_that_fills_during_a_call_gives_the_usage_and_then_an_overflow() {
    let blocks = [Block::Text("Now."), Block::Call("w__api__get", r#"{"city":"Os"#)];
    for format in FORMATS {
        let replies = [format.stream(&blocks, Stop::Window), format.whole(&blocks, Stop::Window)];
        let (_server, model) = serving(format, replies).await;
        let chunks: Vec<_> = model.stream(asking("hi")).await.unwrap().collect().await;
        let [earlier @ .., Ok(Chunk::Usage(usage)), Err(error)] = &chunks[..] else {
            panic!("{format:?}: {chunks:?}");
        };
        assert!(!earlier.iter().any(|it| matches!(it, Ok(Chunk::ToolCall(_) | Chunk::Stop(_)))));
        assert_eq!(usage.total_tokens, 107);
        for error in [error, &model.complete(asking("hi")).await.unwrap_err()] {
            assert_eq!(error.kind, ErrorKind::ContextOverflow);
            assert_eq!(error.context_window, Some(107));
        }
    }
}

/// The window that the client has learned, if it takes the response for an overflow.
async fn window_after(format: Format, reply: Reply, max_tokens: Option<u32>) -> Option<u64> {
    let server = StandIn::replying([reply]).await;
    let mut request = asking("hi");
    request.max_tokens = max_tokens;
    match streamed(&client!(format, &server.url), request).await {
        Ok(response) => {
            assert_eq!(response.stop_reason, StopReason::MaxTokens);
            None
        }
        Err(error) => Some(error.context_window.unwrap()),
    }
}

#[tokio::test]
async fn a_full_window_is_told_from_a_limit_on_output() {
    for (max_tokens, input, output, total, is_window, why) in [
        (Some(500), 1990, 58, 2048, true, "short of the limit"),
        (Some(500), 1200, 34, 1234, true, "short of the limit, in an odd window"),
        (None, 1990, 58, 2048, true, "no cap is 58"),
        (None, 1948, 100, 2048, true, "the total is a window"),
        (Some(58), 1990, 58, 2048, false, "the limit was met"),
        (Some(500), 1200, 497, 1697, false, "the limit was all but met"),
        (Some(500), 1200, 34, 1700, false, "reasoning is only in the total"),
        (Some(20_000), 1234, 8192, 9426, false, "the provider lowered the limit"),
        (None, 1234, 4096, 5330, false, "a default cap"),
        (None, 1234, 65_535, 66_769, false, "a default cap"),
        (None, 0, 0, 0, false, "nothing was counted"),
    ] {
        let usage =
            json!({"prompt_tokens": input, "completion_tokens": output, "total_tokens": total});
        let reply =
            sse([delta(json!({"content": "So"})), finish("length"), json!({"usage": usage})]);
        let window = window_after(Format::OpenAi, reply, max_tokens).await;
        assert_eq!(window, is_window.then_some(total), "{why}");
    }
}

#[tokio::test]
async fn a_full_window_is_noticed_where_a_server_gives_another_reason() {
    let call =
        json!({"index": 0, "id": "a", "function": {"name": "w__api__get", "arguments": "{\"ci"}});
    let usage = json!({"usage": {"prompt_tokens": 4000, "completion_tokens": 96}});
    let reply = sse([delta(json!({"tool_calls": [call]})), finish("tool_calls"), usage]);
    assert_eq!(window_after(Format::OpenAi, reply, None).await, Some(4096));

    let usage = json!({"input_tokens": 4000, "output_tokens": 96});
    let reply = Reply::json(200, &json!({"stop_reason": "max_tokens", "usage": usage}));
    assert_eq!(window_after(Format::Anthropic, reply.clone(), None).await, Some(4096));
    assert_eq!(window_after(Format::Anthropic, reply, Some(96)).await, None);
}
