use sse_stream::SseStream;

use crate::support::*;

/// Up to `count` events, each checked against its id and the document.
async fn read(world: &World, path: &str, last: Option<&Value>, count: usize) -> Vec<Value> {
    let request = last.iter().fold(world.request(Method::GET, path), |request, last| {
        request.header("Last-Event-ID", last["id"].as_str().unwrap())
    });
    let events = SseStream::from_bytes_stream(request.send().await.unwrap().bytes_stream())
        .take(count)
        .map(|event| {
            let event = event.unwrap();
            let data: Value = event.data.unwrap().parse().unwrap();
            assert_eq!(data["id"].as_str(), event.id.as_deref());
            data
        });
    let events: Vec<_> = events.collect().await;
    world.check("get", path.split('?').next().unwrap(), 200, "text/event-stream", &events[0]);
    events
}

#[tokio::test]
async fn a_client_that_keeps_reconnecting_has_each_event_once_under_each_profile() {
    let world = World::new().await;
    let run = world.waiting("r").await;
    let approving = async { run.provide_confirmation("", Decision::approve("ada")).await.unwrap() };
    let live = tokio::join!(read(&world, "/v1/runs/r/events", None, usize::MAX), approving).0;
    let profiles = [
        ("", Profile::user_chat()),
        ("profile=agent_debug", Profile::agent_debug()),
        (
            "profile=metrics&children=flatten&after=0.0",
            Profile::metrics().children(events::ChildPolicy::Flatten),
        ),
    ];
    for (query, profile) in profiles {
        let expected: Vec<_> = run
            .events(profile, Cursor::START)
            .await
            .unwrap()
            .map_ok(|event| json!(event))
            .try_collect()
            .await
            .unwrap();
        assert!(!query.is_empty() || live == expected);
        for route in ["runs/r", "sessions/s"] {
            let (path, mut seen) = (format!("/v1/{route}/events?{query}"), Vec::new());
            while seen.len() < expected.len() {
                seen.extend(
                    read(&world, &path, seen.last(), 5.min(expected.len() - seen.len())).await,
                );
            }
            assert_eq!(seen, expected, "{path}");
        }
    }
    let past_the_end = world
        .request(Method::GET, "/v1/runs/r/events")
        .header("Last-Event-ID", live.last().unwrap()["id"].as_str().unwrap());
    assert_eq!(world.send(past_the_end).await.0, 204);
}

#[tokio::test]
async fn a_stream_says_why_it_stops() {
    let World { runtime, server, http, .. } = World::new().await;
    let response = http.get(server.url() + "/v1/sessions/s/events").send().await.unwrap();
    runtime.shutdown().await.unwrap();
    let text = response.text().await.unwrap();
    assert!(text.contains("event: failure") && text.contains("unavailable"), "{text}");
}
