use cairnflow_testbed::Browser;
use futures_util::{Stream, StreamExt};
use sse_stream::SseStream;

use crate::support::*;

const MARKER: &str = "are at ";

fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

async fn post(server: &Server, path: &str, body: Value) -> u16 {
    let request =
        http().post(format!("{}{path}", server.address)).header("content-type", "application/json");
    request
        .header("Idempotency-Key", "r")
        .body(body.to_string())
        .send()
        .await
        .unwrap()
        .status()
        .as_u16()
}

/// It ends when the connection does.
async fn events(server: &Server, last: Option<&Value>) -> impl Stream<Item = Value> + use<> {
    let request = http().get(format!("{}/v1/runs/r/events", server.address));
    let request = last.iter().fold(request, |request, last| {
        request.header("Last-Event-ID", last["id"].as_str().unwrap())
    });
    let events = SseStream::from_bytes_stream(request.send().await.unwrap().bytes_stream());
    Box::pin(
        events
            .take_while(|event| std::future::ready(event.is_ok()))
            .map(|event| event.unwrap().data.unwrap().parse().unwrap()),
    )
}

#[tokio::test]
async fn killed_while_a_confirmation_waits_it_is_approved_in_the_browser_and_no_event_is_lost_or_doubled()
 {
    let project = Project::writing().await;
    let server = Server::start(&mut project.command(&["serve", "--addr", ":0"]), MARKER).await;
    let start = json!({"agent_id": "keeper", "session_id": "s", "message": "Note: milk."});
    assert_eq!(
        [
            post(&server, "/v1/sessions", json!({"id": "s"})).await,
            post(&server, "/v1/runs", start.clone()).await
        ],
        [200, 201]
    );
    let (mut before, mut seen) = (events(&server, None).await, Vec::<Value>::new());
    while seen.last().is_none_or(|event| event["type"] != "await_confirmation") {
        seen.push(before.next().await.unwrap());
    }
    let address = format!(":{}", server.port());
    server.kill().await;
    seen.extend(before.collect::<Vec<_>>().await);
    assert_eq!(project.note(), None);

    let mut server =
        Server::start(&mut project.command(&["serve", "--addr", &address]), MARKER).await;
    assert_eq!(post(&server, "/v1/runs", start).await, 200);
    let (after, mut browser) =
        (events(&server, seen.last()).await, Browser::open(&server.address).await);
    browser.run("await page.getByRole('link', { name: 'Inbox' }).click()").await;
    browser.sees("milk").await;
    browser.press("Approve").await;
    seen.extend(after.collect::<Vec<_>>().await);

    assert_eq!(seen, events(&server, None).await.collect::<Vec<_>>().await);
    let count = |kind| seen.iter().filter(|event| event["type"] == kind).count();
    assert_eq!(
        ["await_confirmation", "tool_authorization", "tool_start", "tool_end", "run_stream_end"]
            .map(count),
        [1; 5]
    );
    assert_eq!((project.note().as_deref(), project.model.received().len()), (Some("milk"), 2));
    let metrics = http()
        .get(format!("{}/metrics", server.address))
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    assert!(metrics.contains("cairnflow_steps"), "{metrics}");
    server.ask_to_stop();
    assert!(server.exit().await.success());
}

#[tokio::test]
async fn the_console_reads_a_log_and_other_machines_need_a_token() {
    let project = Project::writing().await;
    project.run(&["run", "keeper", "Note: milk."], "").await;
    let mut command = project.command(&["console", ".cairnflow/log", "--addr", "127.0.0.1:0"]);
    let server = Server::start(command.env("CAIRNFLOW_TOKEN", "s3cret"), MARKER).await;
    let awaits = || http().get(format!("{}/v1/awaits", server.address));
    assert_eq!(awaits().send().await.unwrap().status(), 401);
    assert!(
        awaits().bearer_auth("s3cret").send().await.unwrap().text().await.unwrap().contains("milk")
    );
    for (arguments, cause) in [
        (&["serve", "--addr", "192.0.2.1:1"][..], "needs a token"),
        (&["console", "notes"], "is not a Cairnflow log"),
    ] {
        let (code, _, said) = project.run(arguments, "").await;
        assert!(code == 2 && said.contains(cause), "{said}");
    }
}
