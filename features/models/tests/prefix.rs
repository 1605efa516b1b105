//! Each request on the wire is the one before, with more at its end.

use crate::support::*;

/// What each request adds to the one before. Some prompts get no answer, so that turns merge.
fn steps() -> Vec<Vec<Message>> {
    let user = |part| Message::new(Role::User, vec![part]);
    let document = || user(Part::document("a.pdf", "application/pdf", "AwQF"));
    let round = |id: &str, name: &str| {
        let parts = vec![
            Part::Thinking(Thinking::signed("hm", "sig")),
            Part::Text("Looking.".into()),
            Part::tool_use(id, name, json!({"b": 1, "a": 2})),
        ];
        vec![Message::new(Role::Assistant, parts), user(Part::tool_result(id, json!("rain")))]
    };
    vec![
        vec![Message::system("Be brief."), Message::user("Hi.")],
        vec![Message::system("A reminder.")],
        vec![user(Part::image("image/png", "AAEC"))],
        vec![Message::assistant("Hello."), document()],
        vec![Message::user("Read it.")],
        round("odd/id", "w.api.get"),
        vec![Message::system("Hurry.")],
        round("b", "w.api__get"),
        vec![Message::assistant(" "), Message::user("Well?")],
        vec![Message::assistant("Rain."), document()],
    ]
}

/// The tools, the system text and the messages, as a model reads them: one item after another.
fn items(body: &Value) -> Vec<Value> {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let mut items =
        [&body["tools"], &body["toolConfig"]["tools"], &body["system"]].map(list).concat();
    for mut message in list(&body["messages"]) {
        let content = message["content"].take();
        items.push(message);
        let blocks =
            content.as_str().map_or_else(|| list(&content), |text| vec![json!({"text": text})]);
        for block in blocks {
            match block["text"].as_str() {
                Some(text) => items.extend(text.split("\n\n").map(Value::from)),
                None => items.push(block),
            }
        }
    }
    // A checkpoint is no part of what is cached.
    items.retain(|item| item.get("cachePoint").is_none());
    for item in items.iter_mut().filter_map(Value::as_object_mut) {
        item.remove("cache_control");
    }
    items
}

#[tokio::test]
async fn later_messages_and_a_closing_turn_never_rewrite_what_was_sent() {
    for format in FORMATS {
        for is_cached in [false, true] {
            let (server, model) = serving(format, [format.says("ok")]).await;
            let mut request = asking("");
            request.messages.clear();
            request.cache.after_system = is_cached;
            let mut before = Vec::new();
            for (number, step) in steps().into_iter().enumerate() {
                request.messages.extend(step);
                let is_closing = number % 2 == 1 && (is_cached || number > 1);
                request.tool_choice = if is_closing { ToolChoice::None } else { ToolChoice::Auto };
                streamed(&model, request.clone()).await.unwrap();
                let now = items(&server.received()[number].json());
                assert!(now.len() > before.len(), "{format:?}, step {number}");
                assert_eq!(now[..before.len()], before, "{format:?}, step {number}");
                before = now;
            }
        }
    }
}

#[tokio::test]
async fn a_checkpoint_rolls_with_the_last_message() {
    for (format, marker) in CLAUDE_FORMATS.into_iter().zip(["cache_control", "cachePoint"]) {
        for (after_system, after_tools) in [(true, false), (false, true), (false, false)] {
            let (server, model) = serving(format, [format.says("ok")]).await;
            let mut request = asking("");
            request.cache.after_system = after_system;
            request.cache.after_tools = after_tools;
            let is_cached = after_system || after_tools;
            for step in steps() {
                request.messages.extend(step);
                streamed(&model, request.clone()).await.unwrap();
                let messages = server.received().pop().unwrap().json()["messages"].take();
                assert_eq!(messages.to_string().matches(marker).count(), usize::from(is_cached));
                let last = |list: &Value| list.as_array().unwrap().last().unwrap().clone();
                assert_eq!(last(&last(&messages)["content"]).get(marker).is_some(), is_cached);
            }
        }
    }
}
