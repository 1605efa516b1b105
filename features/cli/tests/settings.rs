use crate::support::*;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[tokio::test]
async fn init_writes_a_file_that_passes_the_check_and_replaces_none() {
    let project = Project::new([says("unused")]).await;
    assert_eq!(project.run(&["init"], "").await.0, 2);
    assert_eq!(fs::read_to_string(project.path("agents.toml")).unwrap(), project.settings());
    assert!(project.run(&["check", "-c", "new.toml"], "").await.2.contains("cairnflow init"));
    assert_eq!(project.run(&["init", "-c", "new.toml"], "").await.0, 0);
    let (code, _, said) = project.run(&["check", "-c", "new.toml"], "").await;
    assert!(
        code == 2 && said.contains("new.toml:4:") && said.contains("ANTHROPIC_API_KEY"),
        "{said}"
    );
    let checked = project
        .command(&["check", "-c", "new.toml"])
        .env("ANTHROPIC_API_KEY", KEY)
        .output()
        .await
        .unwrap();
    assert!(checked.status.success(), "{checked:?}");
}

#[tokio::test]
async fn the_file_reads_the_same_however_it_was_saved_and_from_any_folder() {
    let project = Project::new([says("Hello.")]).await;
    let marked = format!("\u{feff}{}", project.settings().replace('\n', "\r\n"));
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ] {
        fs::write(project.path("agents.toml"), bytes).unwrap();
        let mut run = project.command(&["run", "keeper", "Hi.", "-c", "../agents.toml"]);
        assert_eq!(
            run.current_dir(project.path("notes")).output().await.unwrap().stdout,
            b"Hello.\n"
        );
        assert_eq!(
            project.model.received().pop().unwrap().json()["messages"][0]["content"],
            "You keep Zoë's notes."
        );
    }
    assert!(project.path(".cairnflow/log").is_dir());
    let expected = "keeper\n  files.read_file\n  files.read_text_file\n  files.read_media_file\n  files.write_file (needs confirmation)\n  \
        files.edit_file (needs confirmation)\n  agents.poet\npoet (no tools)\nagents.toml is sound.\n";
    assert_eq!(project.run(&["check"], "").await.1, expected);

    let latin1 = project.settings().chars().map(|character| character as u8).collect();
    for (bytes, cause) in [
        (latin1, "line 17 has the byte 0xeb"),
        (utf16(&project.settings(), u16::to_le_bytes), "without a byte-order mark"),
    ] {
        fs::write(project.path("agents.toml"), bytes).unwrap();
        let (code, _, said) = project.run(&["check"], "").await;
        assert!(code == 2 && said.contains("agents.toml: ") && said.contains(cause), "{said}");
    }
}

#[tokio::test]
async fn each_mistake_names_the_file_the_line_and_the_nearest_right_name() {
    let project = Project::new([says("unused")]).await;
    let table = [
        ("base_url", "baseurl", 4, "unknown key `baseurl`; the nearest is `base_url`"),
        ("[mcp.", "[mpc.", 10, "the nearest is `mcp`"),
        ("time_budget", "time_limit", 22, "the nearest is `time_budget`"),
        ("\"openai\"", "\"OpenAI\"", 2, "unknown value `OpenAI`; the nearest is `openai`"),
        ("\"5m\"", "5", 22, "a length of time"),
        ("model = \"small\"\n", "", 1, "lacks the key `model`"),
        ("\"small\"", "small", 3, ""),
        ("${MODEL_KEY}", KEY, 5, "secrets come from the environment"),
        ("MODEL_KEY", "OTHER_KEY", 5, "OTHER_KEY is not set"),
        ("\"${MODEL_KEY}\"", "\"${sk-test-s3cret}\"", 5, "not its value"),
        ("api_key = \"${MODEL_KEY}\"", "headers = \"Bearer sk-test-s3cret\"", 5, "must be a map"),
        ("[agents.keeper.policy]", "", 22, "belongs in [agents.NAME.policy]"),
        ("[models.default]", "log = \"~/x\"\n[models.default]", 1, "whole path"),
        ("[models.default]", "log = \"prompt.md\"\n[models.default]", 1, "is a file"),
        ("prompt.md", "absent.md", 8, "absent.md"),
        ("prompt = \"keeper\"", "prompt = \"keper\"", 16, "the nearest is `keeper`"),
        ("{ owner =", "{ onwer =", 16, "undefined"),
        ("!files.move_file", "!files.mov_file", 18, "the nearest is `files.move_file`"),
        ("tag:read_only", "tag:readonly", 19, "the nearest is `read_only`"),
        ("[\"files\", ", "[", 19, "cannot begin by leaving"),
        ("command = \"", "command = \"/absent", 10, "the MCP server `files`"),
        ("\"5m\"", "\"0s\"", 22, "a length of time"),
        ("time_budget = \"5m\"", "outage_budget = 0", 22, "a length of time"),
        ("time_budget = \"5m\"", "max_calls_per_response = 0", 22, "`max_calls_per_response` must"),
        ("api_key =", "context_window = 0\napi_key =", 5, "`context_window` is a number"),
        ("system =", "context_window = 9\nsystem =", 27, "belongs in [models.NAME]"),
        ("system =", "context = \"summarise\"\nsystem =", 27, "the nearest is `summarize`"),
        ("system =", "summary_model = \"defualt\"\nsystem =", 27, "the nearest is `default`"),
        ("system =", "summary_prompt = \" \"\nsystem =", 27, "`summary_prompt` is blank"),
        (
            "system =",
            "summary_prompt = \"Sum up.\"\ncontext = \"off\"\nsystem =",
            27,
            "`summary_prompt` needs",
        ),
        ("time_budget = \"5m\"", "max_depth = 99", 14, "depth"),
    ];
    for (right, wrong, line, cause) in table {
        fs::write(project.path("agents.toml"), project.settings().replace(right, wrong)).unwrap();
        let (code, _, said) = project.run(&["check"], "").await;
        assert!(
            code == 2
                && said.contains(&format!("agents.toml:{line}: "))
                && said.contains(cause)
                && !said.contains(KEY),
            "{wrong}: {said}"
        );
    }
    assert!(project.model.received().is_empty() && !project.path(".cairnflow").exists());
}

#[tokio::test]
async fn a_date_reaches_the_model_as_it_was_written() {
    let project = Project::new([says("Hello.")]).await;
    fs::write(project.path("agents.toml"), project.settings().replace("\"Zoë\"", "2024-01-31"))
        .unwrap();
    assert_eq!(project.run(&["run", "keeper", "Hi."], "").await.0, 0);
    assert_eq!(
        project.model.received()[0].json()["messages"][0]["content"],
        "You keep 2024-01-31's notes."
    );
}
