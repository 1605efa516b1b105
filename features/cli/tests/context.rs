//! A session that outgrows its model's window.

use crate::support::*;

const MAX_REQUEST_BYTES: usize = 8000;

/// Its model `small` refuses long requests, and `scribe` writes summaries.
async fn project_with(poet_settings: &str) -> Project {
    let mut project = Project::new([]).await;
    project.model = StandIn::start(|request, _| {
        let request = request.json();
        if request["model"] == "scribe" {
            return says("They spoke of lakes.");
        }
        if request.to_string().len() > MAX_REQUEST_BYTES {
            return refuses(400, "Your input exceeds the context window of this model.");
        }
        says("Yes.")
    })
    .await;
    let url = &project.model.url;
    project.add_settings(&format!(
        "{poet_settings}\n[models.scribe]\nprovider = \"openai\"\nmodel = \"scribe\"\nbase_url = \"{url}/v1\""
    ));
    project
}

/// Takes turns until one fails or edits the conversation. Gives its exit code and standard error.
async fn talk_until_full(project: &Project) -> (i32, String) {
    for _ in 0..8 {
        let (code, answer, said) =
            project.run(&["run", "poet", &"lake ".repeat(300), "-s", "ada"], "").await;
        if code == 0 {
            assert_eq!(answer, "Yes.\n");
        }
        if code != 0 || said.contains('✂') {
            return (code, said);
        }
    }
    panic!("the window never filled");
}

fn sent(project: &Project) -> Vec<String> {
    project.model.received().iter().map(|request| request.json().to_string()).collect()
}

#[tokio::test]
async fn an_overflow_is_summarised_by_the_chosen_model_and_prompt() {
    let project =
        project_with("summary_model = \"scribe\"\nsummary_prompt = \"Sum up the lakes.\"").await;
    let (code, said) = talk_until_full(&project).await;
    assert_eq!(code, 0, "{said}");
    assert!(said.contains("the request was too long for the model: summarised "), "{said}");
    let sent = sent(&project);
    assert!(sent.iter().any(|it| it.contains("\"scribe\"") && it.contains("Sum up the lakes.")));
    assert!(sent.last().unwrap().contains("They spoke of lakes."));
}

#[tokio::test]
async fn with_a_known_window_it_truncates_before_any_refusal() {
    let project = project_with("context = \"truncate\"").await;
    let settings = fs::read_to_string(project.path("agents.toml")).unwrap();
    let settings = settings.replace("api_key =", "context_window = 1800\napi_key =");
    fs::write(project.path("agents.toml"), settings).unwrap();
    let (code, said) = talk_until_full(&project).await;
    assert_eq!(code, 0, "{said}");
    assert!(said.contains("the context window was nearly full: left out "), "{said}");
    assert!(sent(&project).iter().all(|request| request.len() <= MAX_REQUEST_BYTES));
}

#[tokio::test]
async fn with_context_off_an_overflow_fails_the_run() {
    let project = project_with("context = \"off\"").await;
    let (code, said) = talk_until_full(&project).await;
    assert_eq!(code, 1, "{said}");
    assert!(said.contains("exceeds the context window"), "{said}");
}
