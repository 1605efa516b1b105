//! Responses that never end.

use crate::support::*;

/// Reads the stream without `drain`, which has a limit of its own.
async fn assert_stopped(format: Format, reply: Reply, limit: &str) {
    let (_server, model) = serving(format, [reply]).await;
    let error = match model.stream(asking("hi")).await {
        Ok(chunks) => chunks.try_for_each(async |_| Ok(())).await.unwrap_err(),
        Err(error) => error,
    };
    assert!(error.message.contains(limit), "{format:?}: {error}");
    assert!(!error.kind.is_retryable(), "{format:?}: {error}");
}

#[tokio::test]
async fn endless_arguments_and_thinking_are_stopped() {
    let long = "x".repeat(1 << 20);
    for format in FORMATS {
        for block in [Block::Call("w__api__get", &long), Block::Thinking(&long, "c2ln")] {
            let reply = format.stream(&[block], Stop::End);
            let first_long = reply.pieces.iter().position(|it| it.len() > 1 << 18).unwrap();
            let endless = reply.cut(first_long + 1, Ending::Repeat);
            assert_stopped(format, endless, "more than 33554432 bytes").await;
        }
    }
}

#[tokio::test]
async fn too_many_calls_are_stopped_before_the_response_ends() {
    let calls = vec![Block::Call("w__api__get", ""); 16_385];
    for format in FORMATS {
        let mut reply = format.stream(&calls, Stop::Tools);
        reply.pieces.truncate(reply.pieces.len() - 3);
        let reply = Reply { pieces: vec![reply.pieces.concat()], ending: Ending::Hang, ..reply };
        assert_stopped(format, reply, "more than 16384 tool calls").await;
    }
}

fn endless(media_type: &str, start: &[u8]) -> Reply {
    Reply::pieces(media_type, vec![start.to_vec(), vec![b'x'; 1 << 20]]).cut(2, Ending::Repeat)
}

#[tokio::test]
async fn an_endless_event_is_stopped() {
    for format in [Format::OpenAi, Format::Anthropic] {
        let reply = endless("text/event-stream", b"data: ");
        assert_stopped(format, reply, "more than 33554432 bytes in one event").await;
    }
    // The frame says that it has 2 GiB.
    let reply = endless("application/vnd.amazon.eventstream", &[0x7f, 0xff, 0xff, 0xff]);
    assert_stopped(Format::Bedrock, reply, "more than 268435456 bytes").await;
}

#[tokio::test]
async fn an_endless_body_is_stopped() {
    for format in FORMATS {
        for status in [200, 400] {
            let reply = Reply { status, ..endless("application/json", b"{\"a\": \"") };
            let (_server, model) = serving(format, [reply]).await;
            let error = model.complete(asking("hi")).await.unwrap_err();
            assert!(!error.kind.is_retryable(), "{format:?} {status}: {error}");
            assert!(status == 400 || error.message.contains("more than 33554432 bytes"), "{error}");
        }
    }
}
