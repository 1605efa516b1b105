use cairnflow_server::Prometheus;

use crate::support::*;

#[tokio::test]
async fn a_run_is_started_once_approved_and_looked_into() {
    let world = World::new().await;
    assert_eq!(world.post("/v1/sessions", json!({"id": "ada"})).await.0, 200);
    let new = json!({"agent_id": "chat", "session_id": "ada", "message": "Refund me.", "labels": {"org": "acme"}});
    for status in [201, 200] {
        let started =
            world.send(world.posting("/v1/runs", new.clone()).header("Idempotency-Key", "r")).await;
        assert_eq!(
            (started.0, &started.1["run_id"], &started.1["agent_id"]),
            (status, &json!("r"), &json!("support.chat"))
        );
    }
    let waiting = world.get("/v1/runs/r?wait=60").await;
    assert_eq!(
        (&waiting["status"], &waiting["awaits"]),
        (&json!("paused"), &world.get("/v1/awaits?session_id=ada").await["items"])
    );
    let path =
        format!("/v1/runs/r/awaits/{}", waiting["awaits"][0]["request"]["id"].as_str().unwrap());
    assert_eq!(
        [world.post(&path, approval()).await.0, world.post(&path, approval()).await.0],
        [204, 204]
    );
    assert_eq!(world.get("/v1/runs/r?wait=60").await["output"]["text"], ANSWER);

    let count = async |path| world.get(path).await.as_array().unwrap().len();
    assert_eq!(
        [
            count("/v1/runs/r/tree").await,
            count("/v1/runs/r/transcript").await,
            count("/v1/runs/r/timeline").await
        ],
        [2, 6, 7]
    );
    let (first, last) = (
        world.get("/v1/runs/r/steps/1").await,
        world.get("/v1/runs/r/steps/last?messages=2").await,
    );
    assert_eq!(
        [&first["phase"], &last["phase"], &last["omitted_messages"]],
        [&json!("planning"), &json!("completed"), &json!(4)]
    );
    let table = [
        ("status=completed", 2),
        ("agent_id=support.policy", 1),
        ("text=POLICY", 1),
        ("session_id=s", 0),
        ("labels={\"org\":\"acme\"}&limit=1", 1),
    ];
    for (query, count) in table {
        assert_eq!(
            world.get(&format!("/v1/runs?{query}")).await["items"].as_array().unwrap().len(),
            count,
            "{query}"
        );
    }

    let (status, fork) = world.post("/v1/runs/r/fork", json!({"step": 1, "run_id": "f"})).await;
    assert_eq!(
        (status, &fork["run_id"], &world.get("/v1/runs/f?wait=60").await["status"]),
        (201, &json!("f"), &json!("paused"))
    );
    assert!(world.post("/v1/sessions/ada/end", Value::Null).await.1["ended_at"].is_u64());
    assert!(world.attach("f").result().await.unwrap().is_canceled());
    for path in ["/v1/runs/f", "/v1/sessions/ada"] {
        assert_eq!(world.send(world.request(Method::DELETE, path)).await.0, 204);
    }
    assert_eq!(
        (
            world.get("/v1/runs").await["items"].take(),
            world.get("/v1/sessions").await["items"][0]["id"].take()
        ),
        (json!([]), json!("s"))
    );
}

#[tokio::test]
async fn pages_add_up_to_the_whole_history_and_all_hooks() {
    let world = World::new().await;
    let run = world.waiting("r").await;
    let hooks = world.stores().run_log.list("r", None, 999).await.unwrap().items;
    for (route, whole) in [
        ("history", json!(world.engine().attach(run.id()).history().await.unwrap())),
        ("hooks", json!(hooks)),
    ] {
        let (mut items, mut after) = (Vec::new(), Some("0.0".to_owned()));
        while let Some(cursor) = after {
            let page = world.get(&format!("/v1/runs/r/{route}?limit=7&after={cursor}")).await;
            items.extend(page["items"].as_array().unwrap().clone());
            after = page["next"].as_str().map(str::to_owned);
        }
        assert_eq!(json!(items), whole);
    }
}

#[tokio::test]
async fn a_run_is_paused_resumed_canceled_and_terminated() {
    let world = World::new().await;
    let run = world.waiting("r").await;
    assert_eq!(
        world.post("/v1/runs/r/pause", json!({"reason": "review", "by": "ada"})).await.0,
        204
    );
    run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
    assert!(matches!(run.next_stop().await.unwrap(), Stop::Paused { .. }));
    assert_eq!(
        world.post("/v1/runs/r/resume", json!({"by": "ada", "messages": ["Be brief."]})).await.0,
        204
    );
    run.result().await.unwrap();
    assert!(world.get("/v1/runs/r/transcript").await.to_string().contains("Be brief."));

    for (route, body, status) in
        [("cancel", Value::Null, "canceled"), ("terminate", json!({"reason": "enough"}), "failed")]
    {
        let run = world.waiting(route).await;
        assert_eq!(world.post(&format!("/v1/runs/{route}/{route}"), body).await.0, 204);
        drop(run.result().await);
        assert_eq!(world.get(&format!("/v1/runs/{route}")).await["status"], status);
    }
    assert_eq!(world.get("/v1/runs/terminate").await["error"]["error_kind"], "terminated");
}

#[tokio::test]
async fn a_workflow_takes_messages_under_any_id() {
    let world = World::new().await;
    for (id, path, query) in [("a/b?c ü", "a%2Fb%3Fc%20%C3%BC", ""), ("..", "-", "?id=..")] {
        let route = |rest: &str| format!("/v1/runs/{path}{rest}{query}");
        assert_eq!(
            world
                .post(
                    "/v1/runs",
                    json!({"workflow": "counter", "input": u64::MAX - 2, "run_id": id})
                )
                .await
                .0,
            201
        );
        for _ in 0..2 {
            let added = world
                .send(
                    world
                        .posting(&route("/updates/add"), json!(1))
                        .header("Idempotency-Key", "once"),
                )
                .await;
            assert_eq!(added, (200, json!(u64::MAX - 1)));
        }
        assert_eq!(
            world.send(world.request(Method::POST, &route("/queries/total"))).await,
            (200, json!(u64::MAX - 1))
        );
        assert_eq!(
            world.get(&route("")).await["waiting"],
            json!([{"message": "the signal \"stop\"", "reason": {"signal": {"name": "stop"}}}])
        );
        assert_eq!(world.post(&route("/signals/stop"), Value::Null).await.0, 204);
        assert_eq!(world.get(&route("")).await["output"], u64::MAX - 1);
    }
}

#[tokio::test]
async fn each_mistake_gets_json_with_a_fitting_status_and_its_cause() {
    let world =
        World::of(builder().in_memory().await.unwrap(), |server| server.body_limit(1000)).await;
    world.waiting("r").await;
    world.post("/v1/runs", json!({"workflow": "counter", "input": 0, "run_id": "c"})).await;
    let start = |agent, session| {
        world.posting(
            "/v1/runs",
            json!({"agent_id": agent, "session_id": session, "message": "Hi."}),
        )
    };
    let get = |path| world.request(Method::GET, path);
    let table = [
        (start("support.chat", "nobody"), 404, "POST /v1/sessions"),
        (start("support.other", "s"), 404, "no agent"),
        (world.posting("/v1/runs", json!({"agent": "chat"})), 400, "unknown field `agent`"),
        (world.posting("/v1/runs", json!({"workflow": "counter", "input": "x"})), 400, "input"),
        (
            world.posting("/v1/runs", json!({"run_id": "a"})).header("Idempotency-Key", "b"),
            400,
            "Idempotency-Key",
        ),
        (world.posting("/v1/runs", json!("x".repeat(1000))), 413, "limit"),
        (world.request(Method::POST, "/v1/runs"), 400, "needs a body"),
        (
            world.request(Method::POST, "/v1/runs").header("content-type", "text/plain").body("{}"),
            415,
            "application/json",
        ),
        (world.posting("/v1/runs/r/awaits/wrong", approval()), 422, "no such await"),
        (world.posting("/v1/runs/c/updates/add", json!(0)), 422, "nothing"),
        (
            world.posting("/v1/runs/r/fork", json!({"step": 1, "run_id": "c"})),
            409,
            "exists already",
        ),
        (world.request(Method::DELETE, "/v1/runs/r"), 409, "has not finished"),
        (world.request(Method::PUT, "/v1/runs"), 405, "PUT"),
        (get("/v1/runs/nobody"), 404, "nobody"),
        (get("/v1/runs/%FF"), 400, "UTF-8"),
        (get("/v1/runs?limit=0"), 400, "between 1 and"),
        (get("/v1/runs?status=asleep"), 400, "asleep"),
        (get("/v1/runs?stauts=failed"), 400, "unknown parameter `stauts`"),
        (start("support.chat", "s").header("Idempotency-Key", "c"), 409, "exists already"),
        (get("/v1/runs/r/steps/999"), 400, "has taken"),
        (get("/v1/runs/r/events").header("Last-Event-ID", "soon"), 400, "cursor"),
        (get("/v1/nothing"), 404, "openapi.json"),
        (get("/metrics"), 501, "Server::metrics"),
    ];
    for (request, status, cause) in table {
        let (found, problem) = world.send(request).await;
        assert!(
            found == status && problem["message"].as_str().unwrap().contains(cause),
            "{cause}: {found} {problem}"
        );
    }
}

#[tokio::test]
async fn health_follows_the_engine_and_metrics_are_in_prometheuss_form() {
    let prometheus = Prometheus::install().unwrap();
    let World { runtime, server, http, .. } =
        World::of(builder().in_memory().await.unwrap(), |server| server.metrics(prometheus)).await;
    runtime.agent("support.chat").start("s", "Go.").await.unwrap().next_stop().await.unwrap();
    let get = async |path| http.get(server.url() + path).send().await.unwrap();
    let metrics = get("/metrics").await.text().await.unwrap();
    let expected = [
        "# TYPE cairnflow_steps counter",
        "cairnflow_runs_open{",
        "cairnflow_sync_duration_bucket{",
        "gen_ai_client_token_usage_sum{",
    ];
    assert!(expected.iter().all(|line| metrics.contains(line)), "{metrics}");
    assert_eq!(get("/health").await.status(), 200);
    runtime.shutdown().await.unwrap();
    assert_eq!(get("/health").await.status(), 503);
}

#[tokio::test]
async fn the_document_has_an_id_for_each_operation_and_no_loose_reference() {
    let document = World::new().await.get("/v1/openapi.json").await;
    let operations = document["paths"]
        .as_object()
        .unwrap()
        .values()
        .flat_map(|path| path.as_object().unwrap().values());
    let ids: Vec<_> =
        operations.map(|operation| operation["operationId"].as_str().unwrap()).collect();
    assert!(
        ids.contains(&"start_run")
            && std::collections::BTreeSet::from_iter(&ids).len() == ids.len(),
        "{ids:?}"
    );
    for reference in document.to_string().split(r##""$ref":"#"##).skip(1) {
        assert!(
            document.pointer(reference.split('"').next().unwrap()).is_some(),
            "{reference:.60}"
        );
    }
}

#[tokio::test]
async fn a_fork_is_safe_to_repeat_and_each_moment_names_a_step_that_can_be_forked() {
    let world = World::new().await;
    world.waiting("r").await;
    let fork = |step| {
        world.posting("/v1/runs/r/fork", json!({"step": step})).header("Idempotency-Key", "f")
    };
    for (step, status) in [(1, 201), (1, 200), (0, 409)] {
        assert_eq!(world.send(fork(step)).await.0, status);
    }
    assert_eq!(world.get("/v1/runs?agent_id=chat&limit=1").await["items"][0]["run_id"], "f");

    world.post("/v1/runs/r/cancel", Value::Null).await;
    world.attach("r").result().await.unwrap();
    for step in 1..=world.get("/v1/runs/r/steps/last").await["steps"].as_u64().unwrap() {
        let named =
            world.get(&format!("/v1/runs/r/steps/{step}")).await["fork_step"].as_u64().unwrap();
        let status_at = async |step| world.post("/v1/runs/r/fork", json!({"step": step})).await.0;
        assert_eq!((status_at(named).await, status_at(step).await == 201), (201, named == step));
    }
}
