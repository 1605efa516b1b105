//! Outages, and failed runs that are taken on.

use crate::support::*;

const ADVICE: &str = "To go on from its last good step: cairnflow ";

fn advised_command(said: &str) -> &str {
    said.lines().find_map(|line| line.strip_prefix(ADVICE)).unwrap_or_else(|| panic!("{said}"))
}

#[tokio::test]
async fn the_advised_command_goes_on_with_no_second_write_or_approval() {
    let write = calls("mcp__files__write_file", json!({"path": "note.txt", "content": "milk"}));
    let project = Project::new([write, refuses(401, "no credit"), says("I wrote it down.")]).await;
    let (code, _, said) = project.run(&["run", "keeper", "Note: milk."], "y\n").await;
    assert_eq!(code, 1, "{said}");
    fs::remove_file(project.path("notes/note.txt")).unwrap();

    let retry = Vec::from_iter(advised_command(&said).split(' '));
    for opening in ["Retrying as the run", "Going on with the run"] {
        let (code, answer, said) = project.run(&retry, "").await;
        assert_eq!(code, 0, "{said}");
        assert!(said.starts_with(opening), "{said}");
        assert_eq!(answer, "I wrote it down.\n");
        assert_eq!(project.note(), None, "the write was repeated");
        assert_eq!(project.model.received().len(), 3);
    }

    let completed = format!("{}-retry-1", retry[1]);
    for (run, cause) in [(&*completed, "only a failed run"), ("absent", "there is no run")] {
        let (code, _, said) = project.run(&["retry", run], "").await;
        assert_eq!(code, 2, "{said}");
        assert!(said.contains(cause), "{said}");
    }
}

#[tokio::test]
async fn a_retry_asks_for_new_approvals_as_run_does() {
    let write = calls("mcp__files__write_file", json!({"path": "note.txt", "content": "milk"}));
    let project = Project::new([refuses(401, "no credit"), write, says("Done.")]).await;
    let (_, _, said) = project.run(&["run", "keeper", "Note: milk."], "").await;
    let retry = Vec::from_iter(advised_command(&said).split(' '));
    assert_eq!(project.run(&retry, "").await.0, 3);
    assert_eq!(project.note(), None);
    assert_eq!(project.run(&[&retry[..], &["--yes"]].concat(), "").await.0, 0);
    assert_eq!(project.note().as_deref(), Some("milk"));
}

#[tokio::test]
async fn the_advised_command_keeps_the_flags_and_quotes_the_file() {
    let project = Project::new([refuses(401, "no credit")]).await;
    fs::rename(project.path("agents.toml"), project.path("ada's agents.toml")).unwrap();
    let (_, _, said) =
        project.run(&["run", "poet", "Hi.", "-y", "-c", "ada's agents.toml"], "").await;
    let expected = r"retry --config='ada'\''s agents.toml' --yes app-poet-";
    assert!(advised_command(&said).starts_with(expected), "{said}");
}

#[tokio::test]
async fn each_wait_is_shown_and_the_text_of_a_failed_attempt_is_not() {
    let cut = says("This is lost.").cut(2, Ending::Break);
    let project = Project::new([refuses(503, "over capacity"), cut, says("Whole.")]).await;
    let (code, answer, said) = project.run(&["run", "poet", "Hi."], "").await;
    assert_eq!(code, 0, "{said}");
    assert_eq!(answer, "Whole.\n");
    let waits = Vec::from_iter(said.lines().filter(|line| line.starts_with('↻')));
    assert_eq!(waits.len(), 2, "{said}");
    assert!(waits[0].contains("attempt 1 failed, and the next is in "), "{said}");
    assert!(waits[0].contains("over capacity"), "{said}");
}

#[tokio::test]
async fn without_an_outage_budget_a_run_fails_after_three_attempts() {
    let project = Project::new([refuses(503, "over capacity")]).await;
    project.add_settings("policy = { outage_budget = \"0s\" }");
    let (code, _, said) = project.run(&["run", "poet", "Hi."], "").await;
    assert_eq!(code, 1, "{said}");
    assert_eq!(project.model.received().len(), 3);
}

#[tokio::test]
async fn a_server_logs_each_wait_and_retry_points_to_its_route() {
    let project = Project::new([refuses(503, "over capacity")]).await;
    let mut server =
        Server::start(&mut project.command(&["serve", "--addr", ":0"]), "are at ").await;
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let start = json!({"agent_id": "poet", "session_id": "s", "message": "Hi.", "run_id": "r"});
    for (path, body) in [("sessions", json!({"id": "s"})), ("runs", start)] {
        let request = http.post(format!("{}/v1/{path}", server.address)).body(body.to_string());
        let response = request.header("content-type", "application/json").send().await.unwrap();
        assert!(response.status().is_success());
    }
    let wait = server.wait_for("attempt 2 failed").await;
    assert!(wait.contains("over capacity"), "{wait}");
    assert!(wait.contains("run=r"), "{wait}");

    let (code, _, said) = project.run(&["retry", "r"], "").await;
    assert_eq!(code, 2, "{said}");
    assert!(said.contains("POST /v1/runs/r/retry"), "{said}");
}
