//! A run of the first release's agent loop beside one of today's, in one log.

use cairnflow_corpus::files;
use cairnflow_engine::inspect::{LogReader, Verdict};
use cairnflow_runtime::{Agent, Decision, Plan, PlanInput, Runtime, RuntimeBuilder, Stop, Tool};
use serde_json::json;

const AGENT: &str = "corpus.main";
const TOOL: &str = "corpus.tools.held_pay";
/// It waits for the approval of [`TOOL`].
const RELEASED_RUN: &str = "approved@2";

/// Answers with how many characters of a long result a model would have been shown.
fn program() -> RuntimeBuilder {
    let planner = async |_, input: PlanInput| {
        if input.turn() == 1 {
            return Ok(Plan::call(TOOL, ()));
        }
        let result = json!(input.transcript().last());
        let preview = result["parts"][0]["tool_result"]["content"]["preview"].as_str().unwrap();
        Ok(Plan::answer(preview.chars().count().to_string()))
    };
    let tool = Tool::new(TOOL, async |_, (): ()| Ok("x".repeat(66_000))).confirm("Pay?");
    Runtime::builder().agent(Agent::new(AGENT, planner).tool(tool))
}

async fn approve(runtime: &Runtime, run_id: &str) -> String {
    let run = runtime.attach(run_id);
    run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
    run.result().await.unwrap().text().unwrap().to_owned()
}

#[tokio::test]
async fn runs_of_two_versions_each_keep_their_own_rules_across_a_restart() {
    let released = files::release("0.1.0").join("embedded/closed/log");
    let log = tempfile::tempdir().unwrap();
    files::copy_log(&released, log.path());
    let runtime = program().open(&log).await.unwrap();
    runtime.create_session("today").await.unwrap();
    let run = runtime.agent(AGENT).start("today", "Pay.").id("today").await.unwrap();
    assert!(matches!(run.next_stop().await.unwrap(), Stop::Awaiting(_)));
    drop(runtime);

    let runtime = program().open(&log).await.unwrap();
    assert_eq!(approve(&runtime, RELEASED_RUN).await, "2000");
    assert_eq!(approve(&runtime, "today").await, "65536");
    drop(runtime);

    let reader = LogReader::open(&log).unwrap();
    for run_id in [RELEASED_RUN, "today"] {
        let verdict = reader.replay(&reader.find(run_id).unwrap(), &cairnflow_runtime::workflows());
        assert!(matches!(verdict, Ok(Verdict::Matched { .. })), "{run_id}: {verdict:?}");
    }
}
