//! A conversation that outgrows the window of a real server, with no context setting.

use cairnflow_runtime::events::{ContextEdited, Hook};
use cairnflow_runtime::{Agent, AgentRun, Cursor, ModelPlanner, Runtime};

use crate::client;
use crate::support::*;

const WINDOW_TOKENS: u32 = 2048;
const TURNS: usize = 50;
const AGENT: &str = "travel.guide";

fn prompt(turn: usize) -> String {
    let city = ["Oslo", "Lisbon", "Kyoto", "Lima", "Cairo", "Dublin", "Hanoi"][turn % 7];
    format!(
        "On day {turn} of my journey I am in {city}. Name one thing to see there, in one sentence."
    )
}

async fn edits_of(run: &AgentRun) -> Vec<ContextEdited> {
    let mut hooks = run.hooks(Cursor::START).await.unwrap();
    let mut edits = Vec::new();
    while let Some(event) = hooks.try_next().await.unwrap() {
        if let Hook::ContextEdited(edit) = event.hook {
            edits.push(*edit);
        }
    }
    edits
}

#[tokio::test]
async fn llama_cpp_with_a_window_of_2048_tokens_holds_50_turns() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::llama(folder.path(), WINDOW_TOKENS).await;
    // So small a model fills a summary with repetitions, which takes a minute.
    let one_paragraph = json!({"stop": ["\n\n"]});
    let model =
        client!(Format::OpenAi, &server.address, temperature(0.0), extra_fields(one_paragraph));
    let planner = ModelPlanner::new(model).system("You are a travel guide. Be brief.");
    let runtime = Runtime::builder().agent(Agent::new(AGENT, planner)).in_memory().await.unwrap();
    runtime.create_session("journey").await.unwrap();

    let mut said = Vec::new();
    let mut edits = Vec::new();
    for turn in 1..=TURNS {
        let start = runtime.agent(AGENT).start("journey", prompt(turn)).continue_session();
        let run = start.id(format!("turn-{turn}")).await.unwrap();
        let outcome = run.result().await.unwrap_or_else(|error| panic!("turn {turn}: {error:?}"));
        let answer = outcome.text().unwrap();
        assert!(!answer.trim().is_empty(), "turn {turn} has no answer");
        said.extend([prompt(turn), answer.to_owned()]);
        edits.extend(edits_of(&run).await);
    }

    assert_eq!(edits[0].context_window, Some(WINDOW_TOKENS.into()), "the refusal names it");
    assert!(edits.iter().any(|edit| edit.summarized_messages > 0), "{edits:?}");
    assert!(edits.iter().all(|edit| edit.dropped_messages == 0), "{edits:?}");

    let last_run = format!("turn-{TURNS}");
    let last_request = runtime.model_request(&last_run, 1).await.unwrap();
    assert!(last_request.messages[0].text().contains("A summary of earlier messages"));
    let transcript = runtime.attach(&last_run).transcript().await.unwrap();
    assert_eq!(transcript.iter().map(Message::text).collect::<Vec<_>>(), said);
}
