use crate::support::*;

const RUN: [&str; 3] = ["run", "keeper", "Note: milk."];

#[tokio::test]
async fn a_call_waits_for_its_approval_across_commands() {
    let project = Project::writing().await;
    let (code, _, said) = project.run(&RUN, "perhaps\n").await;
    assert!(
        code == 3 && said.contains(r#""content": "milk""#) && project.note().is_none(),
        "{said}"
    );
    let (code, answer, said) = project.run(&RUN, "y\n").await;
    assert!(
        code == 0
            && said.contains("Going on with the run")
            && said.contains("✓ mcp.files.write_file"),
        "{said}"
    );
    assert_eq!((&*answer, project.note().as_deref()), ("I wrote it down.\n", Some("milk")));
    let requests = project.model.received();
    assert_eq!(
        (requests.len(), requests[0].header("authorization")),
        (2, Some(&*format!("Bearer {KEY}")))
    );
    assert!(project.run(&RUN[..2], "").await.2.contains("has no interrupted run"));
    assert!(project.run(&["run", "keper"], "").await.2.contains("the nearest is `keeper`"));
}

#[tokio::test]
async fn a_call_is_denied_or_approved_without_asking() {
    for (flags, input, note) in [(&[][..], "n\n", None), (&["--yes"], "", Some("milk"))] {
        let project = Project::writing().await;
        assert_eq!(project.run(&[&RUN, flags].concat(), input).await.0, 0);
        assert_eq!(project.note().as_deref(), note);
    }
}

#[tokio::test]
async fn a_run_that_is_killed_or_interrupted_in_mid_stream_goes_on() {
    for is_killed in [true, false] {
        let cut = says("One\n two three.").cut(2, Ending::Hang);
        let project = Project::new([
            calls("app__agents__poet", json!({"task": "A verse."})),
            says("Roses."),
            cut,
            says("Whole."),
        ])
        .await;
        let mut first = Server::start(&mut project.command(&RUN), "✓").await;
        project.model.wait_for(|request| request.json().to_string().contains("Roses.")).await;
        let (code, _, said) = project.run(&RUN, "").await;
        assert!(code == 2 && said.contains("POST /v1/runs"), "{said}");
        if is_killed {
            first.kill().await;
        } else {
            first.ask_to_stop();
            assert_eq!(first.exit().await.code(), Some(130));
        }
        let (code, answer, _) = project.run(&RUN[..2], "").await;
        assert!(code == 0 && answer == "Whole.\n", "{answer}");
        let requests = project.model.received();
        assert_eq!(
            (requests.len(), &requests[1].json()["messages"][1]["content"]),
            (4, &json!("A verse."))
        );
    }
}

#[tokio::test]
async fn a_session_remembers_and_no_model_steers_the_terminal() {
    let project = Project::new([says("evil\u{1b}[2J\r\u{202e}\r\n\ttext")]).await;
    for (session, messages) in [(&["-s", "ada"][..], 2), (&[], 2), (&["-s", "ada"], 4), (&[], 2)] {
        let answer = project.run(&[&["run", "poet", "Hi."], session].concat(), "").await.1;
        assert_eq!(answer, "evil\\u{1b}[2J\\r\\u{202e}\r\n\ttext\n");
        assert_eq!(
            project.model.received().pop().unwrap().json()["messages"].as_array().unwrap().len(),
            messages
        );
    }
}

#[tokio::test]
async fn a_failure_gives_its_cause_and_never_the_key() {
    let project =
        Project::new([Reply::json(401, &json!({"error": {"message": format!("{KEY} is wrong")}}))])
            .await;
    let (code, _, said) = project.run(&["run", "poet", "Hi."], "").await;
    assert!(code == 1 && said.contains("is wrong") && !said.contains(KEY), "{said}");
}

#[tokio::test]
async fn a_run_that_ends_during_another_command_is_shown_and_not_repeated() {
    let project =
        Project::new([says("Cut.").cut(1, Ending::Hang), says("Same."), says("Same.")]).await;
    let mut first = project.command(&["run", "poet", "First."]).spawn().unwrap();
    project.model.wait_for(|_| true).await;
    first.kill().await.unwrap();
    assert_eq!(project.run(&["run", "poet", "Second."], "").await.0, 0);

    let (code, answer, said) = project.run(&["run", "poet", "First."], "").await;
    assert_eq!((code, &*answer, project.model.received().len()), (0, "Same.\n", 3), "{said}");
    assert!(project.run(&["run", "poet"], "").await.2.contains("has no interrupted run"));
}

#[tokio::test]
async fn the_arguments_that_are_to_be_approved_hide_nothing() {
    let arguments = json!({"path": "note\u{200b}\u{e0041}.txt", "content": "milk"});
    let project = Project::new([calls("mcp__files__write_file", arguments)]).await;
    let (_, _, said) = project.run(&["run", "keeper", "Note: milk."], "").await;
    assert!(said.contains(r#""note\u200b\udb40\udc41.txt""#), "{said}");
}

#[tokio::test]
async fn with_own_turns_an_agent_sees_nothing_of_the_others_in_its_session() {
    let project = Project::new([says("Yes.")]).await;
    project.run(&["run", "poet", "For the poet.", "-s", "ada"], "").await;
    project.run(&["run", "keeper", "For the keeper.", "-s", "ada"], "").await;
    let (code, _, said) =
        project.run(&["run", "poet", "Again.", "-s", "ada", "--own-turns"], "").await;
    assert_eq!(code, 0, "{said}");
    let sent = project.model.received().pop().unwrap().json().to_string();
    assert!(sent.contains("For the poet."), "{sent}");
    assert!(!sent.contains("For the keeper."), "{sent}");
    assert_eq!(project.run(&["run", "poet", "Again.", "--own-turns"], "").await.0, 2);
}

#[tokio::test]
async fn a_model_that_repeats_itself_is_stopped_by_the_policy() {
    let project = Project::new([calls("mcp__files__read_file", json!({"path": "a.txt"}))]).await;
    fs::write(project.path("notes/a.txt"), "milk").unwrap();
    let settings = project.settings().replace("time_budget = \"5m\"", "max_identical_turns = 2");
    fs::write(project.path("agents.toml"), settings).unwrap();
    project.run(&RUN, "").await;
    let requests = project.model.received();
    assert!(requests.len() < 10, "{}", requests.len());
    let last = requests.last().unwrap().json().to_string();
    assert!(last.contains("The same calls kept giving the same results."), "{last}");
}
