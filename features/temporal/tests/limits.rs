//! Work that is larger than Temporal's own limits allow.

use cairnflow_runtime::{Agent, Limit, Plan, PlanInput, Stop, Tool};

use crate::support::*;

/// Text that does not compress well.
fn noise(seed: u64, bytes: usize) -> String {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let letter = |state: u64| char::from(b'#' + (state >> 33) as u8 % 57);
    std::iter::successors(Some(seed), step).map(letter).take(bytes).collect()
}

/// Reads pages until it has `pages`, asks a question, and answers with the size of its transcript.
fn reader(pages: u32, page_bytes: usize) -> RuntimeBuilder {
    let planner = move |_, input: PlanInput| async move {
        let size = || {
            input.transcript().iter().map(|message| json!(message).to_string().len()).sum::<usize>()
        };
        Ok(match input.turn() {
            turn if input.finalizing().is_some() || turn > pages + 1 => {
                Plan::answer(size().to_string())
            }
            turn if turn <= pages => Plan::call("t.tools.read", json!({"page": turn})),
            _ => Plan::clarify("More?"),
        })
    };
    let read = move |_, input: Value| async move {
        Ok(noise(input["page"].as_u64().unwrap(), page_bytes))
    };
    Runtime::builder().agent(Agent::new("t.main", planner).tool(Tool::new("t.tools.read", read)))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conversation_past_2_mb_goes_on_in_another_worker_and_in_the_next_turn() {
    let first = Agents::new(On::Temporal, reader(50, 60_000)).await;
    let run = first.start("Read.").await.unwrap();
    let Stop::Awaiting(pending) = run.next_stop().await.unwrap() else { panic!() };
    first.runtime.shutdown().await.unwrap();

    let mongo = cairnflow_mongo::Mongo::connect(&service("MONGO"), "temporal_tests").await.unwrap();
    let worker = worker_of(&connect(&first.session).await);
    let second = reader(0, 0).stores(mongo.stores()).launch_on(worker).await.unwrap();
    let size = async |run: runtime::AgentRun, await_id: &str| {
        run.provide_clarification(await_id, "No.").await.unwrap();
        run.result().await.unwrap().text().unwrap().parse::<usize>().unwrap()
    };
    assert!(size(second.attach(run.id()), pending[0].request.id()).await > 3_000_000);
    assert!(json!(run.transcript().await.unwrap()).to_string().contains(&noise(50, 60_000)));

    let next =
        second.agent("t.main").start(&first.session, "Again.").continue_session().await.unwrap();
    next.next_stop().await.unwrap();
    assert!(size(next, "").await > 3_000_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_answers_before_its_history_is_too_long() {
    let agents = Agents::new(On::Temporal, reader(1000, 1_800_000)).await;
    let outcome = agents.start("Read.").await.unwrap().result().await.unwrap();
    assert_eq!(outcome.output().unwrap().limit, Some(Limit::HistoryCap));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_may_begin_more_than_one_request_holds() {
    let main = async |ctx: Context, _| {
        let calls = (0..6).map(|_| ctx.activity(CUSTOM, &json!("x".repeat(1 << 20))));
        ctx.join_all(calls).await.into_iter().collect()
    };
    let app = app(main).custom(async |_, text: Value| Ok(json!(text.as_str().map(str::len))));
    assert_eq!(outcome(On::Temporal, app).await.unwrap(), Value::from([1 << 20; 6]));
}

#[tokio::test]
async fn a_value_that_temporal_would_refuse_is_refused_first_with_its_size() {
    let client = connect(&unique_name()).await.client();
    let error = client.start(MAIN, &json!("x".repeat(2 << 20))).await.unwrap_err();
    assert!(matches!(error, Error::Limit(_)), "{error}");
}

#[tokio::test]
async fn continuing_as_new_with_too_many_waiting_signals_fails_and_keeps_them() {
    let main = async |ctx: Context, _| {
        ctx.signal::<()>("now").await?;
        let refusal = ctx.continue_as_new::<_, ()>(&Value::Null).await.unwrap_err();
        Ok(json!([refusal.message().contains("waiting signals"), ctx.try_signal(GO)?.is_some()]))
    };
    let stage = Stage::new(On::Temporal, app(main)).await;
    let run = stage.launch().await;
    for seed in 0..2 {
        run.signal(GO, &json!(noise(seed, 1 << 20))).await.unwrap();
    }
    run.signal("now", &()).await.unwrap();
    assert_eq!(run.result().await.unwrap(), json!([true, true]));
}

#[tokio::test]
async fn a_run_whose_steps_do_not_fit_into_one_value_is_not_retried() {
    let _turn = heavy_turn().await;
    let main = async |ctx: Context, _| {
        for seed in 1..=3 {
            ctx.activity(CUSTOM, &json!(seed)).await?;
        }
        ctx.activity(CUSTOM, &Value::Null).await
    };
    let custom = async |_, seed: Value| {
        let seed = seed.as_u64().ok_or(Failure::permanent("down"))?;
        Ok(json!(noise(seed, 1 << 20)))
    };
    let stage = Stage::new(On::Temporal, app(main).custom(custom)).await;
    let run = stage.launch().await;
    assert_eq!(outcome_of(&run).await.unwrap_err().message(), "down");
    let refusal = run.retry().await.unwrap_err();
    assert!(matches!(refusal, Error::Limit(_)), "{refusal}");
}
