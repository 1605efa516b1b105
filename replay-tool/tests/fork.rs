//! A fork names what it may do a second time.

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_fork_names_the_at_most_once_calls_after_its_step() {
    let planner = async |_, input: PlanInput| {
        Ok(match input.turn() {
            1 => Plan::call("shop.bank.pay", json!({"cents": 4990})),
            _ => Plan::answer("Paid."),
        })
    };
    let pay = Tool::new("shop.bank.pay", async |_, _: Value| Ok(1)).at_most_once();
    let mail = async |ctx: Context, to: String| {
        ctx.activity::<_, String>("send", &to).at_most_once().await
    };
    let engine =
        Engine::builder().workflow("mail", mail).activity("send", async |_, to: String| Ok(to));
    let log = tempfile::tempdir().unwrap();
    let builder = Runtime::builder().agent(Agent::new("shop.payer", planner).tool(pay));
    let worker = builder.engine(engine).open(&log).await.unwrap();
    worker.create_session("s").await.unwrap();
    worker.agent("shop.payer").start("s", "Pay.").id("paid").await.unwrap().result().await.unwrap();
    let mailed = worker.engine().start::<_, String>("mail", &"ada").id("mailed").await.unwrap();
    mailed.result().await.unwrap();
    worker.shutdown().await.unwrap();

    let (_, said) = tool("fork", &log, &["paid", "--at", "1"]);
    assert!(said.contains("may repeat 1 at-most-once call "), "{said}");
    assert!(said.contains(r#"step 2 of paid: tool shop.bank.pay with {"cents":4990}"#), "{said}");
    let (_, said) = tool("fork", &log, &["mailed", "--at", "0"]);
    assert!(said.contains(r#"step 1 of mailed: activity send with "ada""#), "{said}");
    let (_, said) = tool("fork", &log, &["paid", "--at", "3"]);
    assert_eq!(said.lines().count(), 1, "{said}");

    let (_, report) = as_json("fork", &log, &["paid", "--at", "1"]);
    assert_eq!(report["repeats"][0]["tool"], "shop.bank.pay");
    assert_eq!(report["repeats"][0]["arguments"], json!({"cents": 4990}));
    let (_, report) = as_json("fork", &log, &["mailed", "--at", "0"]);
    let sent = json!({"run_id": "mailed", "step": 1, "activity": "send", "input": "ada"});
    assert_eq!(report["repeats"], json!([sent]));
}
