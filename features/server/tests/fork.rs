//! A fork names what it may do a second time.

use cairnflow_testbed::Browser;

use crate::support::*;

/// A server with the finished run `paid`, which has made one at-most-once call.
async fn after_a_payment() -> World {
    let planner = async |_, input: PlanInput| {
        Ok(match input.turn() {
            1 => Plan::call("t.bank.pay", json!({"cents": 4990})),
            _ => Plan::answer("Paid."),
        })
    };
    let pay = Tool::new("t.bank.pay", async |_, _: Value| Ok(1)).at_most_once();
    let runtime = builder().agent(Agent::new("t.payer", planner).tool(pay)).in_memory().await;
    let world = World::of(runtime.unwrap(), |server| server).await;
    world.create_session("bank").await.unwrap();
    let run = world.agent("t.payer").start("bank", "Pay.").id("paid").await.unwrap();
    run.result().await.unwrap();
    world
}

#[tokio::test]
async fn the_response_lists_the_at_most_once_calls_after_the_step() {
    let world = after_a_payment().await;
    let (status, fork) = world.post("/v1/runs/paid/fork", json!({"step": 1})).await;
    assert_eq!(status, 201);
    assert_eq!(fork["repeats"].as_array().unwrap().len(), 1);
    assert_eq!(fork["repeats"][0]["activity"], "t.payer:t.bank.pay");
    assert_eq!(fork["repeats"][0]["input"]["payload"], json!({"cents": 4990}));

    let after = fork["repeats"][0]["step"].as_u64().unwrap() + 1;
    let (_, fork) = world.post("/v1/runs/paid/fork", json!({"step": after})).await;
    assert_eq!(fork["repeats"], json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_shows_the_tool_and_its_arguments() {
    let world = after_a_payment().await;
    let mut browser = Browser::open(&format!("{}/console/#/runs/paid", world.server.url())).await;
    browser.sees("Paid.").await;
    browser.run("await page.getByRole('slider').fill('1')").await;
    browser.sees("planner: turn 1").await;
    browser.press("Fork from here").await;
    browser.run("await page.keyboard.press('Enter')").await;
    browser.sees(r#"t.bank.pay with {"cents":4990}, at step 2 of paid"#).await;
}
