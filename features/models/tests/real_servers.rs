//! Servers that others wrote: llama.cpp with a real model, and the aimock stand-in.

use crate::client;
use crate::support::*;

#[tokio::test]
async fn openai_and_anthropic_clients_stream_from_llama_cpp() {
    for format in [Format::OpenAi, Format::Anthropic] {
        let model = client!(format, &service("LLAMA"), max_tokens(12), temperature(0.0));
        let mut request = asking("Tell a long story about a lighthouse.");
        request.messages.insert(0, Message::system("You tell stories."));
        let chunks: Vec<_> =
            model.stream(request.clone()).await.unwrap().try_collect().await.unwrap();
        assert!(
            chunks.iter().filter(|chunk| matches!(chunk, Chunk::Text(_))).count() > 4,
            "{chunks:?}"
        );
        let pieced = drain(Box::pin(futures_util::stream::iter(chunks).map(Ok))).await.unwrap();
        let whole = model.complete(request).await.unwrap();
        for response in [&pieced, &whole] {
            assert_eq!(
                (&response.stop_reason, response.usage.output_tokens),
                (&StopReason::MaxTokens, 12),
                "{format:?}"
            );
            assert!(response.usage.input_tokens > 12 && !response.text.is_empty());
        }
        assert_eq!(pieced.usage.input_tokens, whole.usage.input_tokens);

        let error = streamed(&model, asking(&"word ".repeat(2000))).await.unwrap_err();
        assert_eq!(
            (error.kind, error.code.as_deref()),
            (ErrorKind::ContextOverflow, Some("exceed_context_size_error"))
        );
        assert!(error.context_window.unwrap() < error.requested_tokens.unwrap());
    }
}

#[tokio::test]
async fn a_window_that_fills_while_llama_cpp_answers_is_an_overflow() {
    let url = service("LLAMA");
    let words = |count: u64| {
        let text = "word ".repeat(count as usize) + "\nTell a long story about a lighthouse.";
        Request::new(vec![Message::user(text)])
    };
    let refusal = client!(Format::OpenAi, &url).complete(words(10_000)).await.unwrap_err();
    let window = refusal.context_window.unwrap();
    let overhead = refusal.requested_tokens.unwrap() - 10_000;
    let nearly_full = words(window - overhead - 3);
    // The end-of-turn tokens are forbidden, so that only the window can stop the model.
    let endless = json!({"ignore_eos": true});
    for model in [
        client!(Format::OpenAi, &url, extra_fields(endless.clone())),
        client!(Format::OpenAi, &url, extra_fields(endless.clone()), max_tokens(100)),
    ] {
        let pieced = streamed(&model, nearly_full.clone()).await.unwrap_err();
        let whole = model.complete(nearly_full.clone()).await.unwrap_err();
        for error in [pieced, whole] {
            assert_eq!(error.kind, ErrorKind::ContextOverflow, "{error}");
            assert_eq!(error.context_window, Some(window));
        }
    }
}

#[tokio::test]
async fn all_three_clients_hold_a_conversation_with_aimock() {
    let call = |city| json!({"name": "w__api__get", "arguments": {"city": city}});
    let fixtures = json!({"fixtures": [
        {"match": {"hasToolResult": true}, "response": {"content": "Rain in both."}},
        {"match": {"userMessage": "weather"}, "response": {"toolCalls": [call("Oslo"), call("Malmö")]}, "chunkSize": 3},
        {"match": {"userMessage": "busy"}, "response": {"error": {"message": "slow", "type": "rate_limit_error"}, "status": 429, "retryAfter": 2}},
    ]});
    let file = tempfile::Builder::new().suffix(".json").tempfile().unwrap();
    std::fs::write(&file, fixtures.to_string()).unwrap();
    let mut command = Server::node("@copilotkit/aimock/dist/cli.js");
    let server = Server::start(
        command.args(["-h", "127.0.0.1", "-p", "0", "-f"]).arg(file.path()),
        "bound to ",
    )
    .await;
    for format in FORMATS {
        let (model, mut request) = (client!(format, &server.address), asking("weather?"));
        for response in
            [streamed(&model, request.clone()).await, model.complete(request.clone()).await]
        {
            let calls: Vec<_> = response
                .unwrap()
                .tool_calls
                .iter()
                .map(|it| json!([it.name, it.payload["city"]]))
                .collect();
            assert_eq!(
                calls,
                [json!(["w.api.get", "Oslo"]), json!(["w.api.get", "Malmö"])],
                "{format:?}"
            );
        }
        let mut ledger = Ledger::new(request.messages).unwrap();
        ledger
            .push(Message::new(Role::Assistant, vec![Part::tool_use("a", "w.api.get", json!({}))]));
        ledger.resolve("a", "rain".into(), false);
        request.messages = ledger.messages().to_vec();
        assert_eq!(model.complete(request.clone()).await.unwrap().text, "Rain in both.");
        // aimock begins a streamed Bedrock text with an empty event, which AWS's SDKs refuse.
        if format != Format::Bedrock {
            assert_eq!(streamed(&model, request).await.unwrap().text, "Rain in both.");
        }
        let error = streamed(&model, asking("busy?")).await.unwrap_err();
        assert_eq!(
            (error.kind, error.retry_after),
            (ErrorKind::RateLimited, Some(seconds(2))),
            "{format:?}"
        );
    }
}
