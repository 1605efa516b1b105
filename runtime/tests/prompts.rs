use cairnflow_runtime::prompt::{Prompt, PromptScope};

use crate::support::*;

fn builder(model: &ScriptedModel) -> RuntimeBuilder {
    let planner = ModelPlanner::new(model.clone()).prompt("chat.system", json!({"name": "Ada"}));
    app(with_tools(Agent::new(MAIN, planner))).prompt(Prompt::new("chat.system", "abc"))
}

#[tokio::test(start_paused = true)]
async fn the_narrowest_override_wins_survives_a_restart_and_is_on_record() {
    let model = ScriptedModel::new().answer("Hi.");
    let mut world = World::new(builder(&model)).await;
    let global = PromptScope::global;
    for (text, scope) in [
        ("session", global().session("s")),
        ("facility", global().facility("oslo")),
        ("org", global().org("acme")),
        ("global", global()),
    ] {
        world
            .override_prompt(
                Prompt::new("chat.system", format!("{text} {{{{ name }}}}")).version(text),
                scope,
            )
            .await
            .unwrap();
        world = world.crash(builder(&model)).await;
    }
    world.create_session("other").await.unwrap();
    for (session, facility, org, winner) in [
        ("s", "oslo", "acme", "session"),
        ("other", "oslo", "acme", "facility"),
        ("other", "rome", "acme", "org"),
        ("other", "rome", "none", "global"),
    ] {
        let run = world
            .agent(MAIN)
            .start(session, "Go.")
            .id(if session == "s" { "r" } else { winner })
            .label("facility", facility)
            .label("org", org)
            .await
            .unwrap();
        run.result().await.unwrap();
        let request = model.requests().pop().unwrap();
        assert_eq!(
            (request.messages[0].text(), &*request.prompt_refs[0].version),
            (format!("{winner} Ada"), winner)
        );
        assert_eq!(run.describe().await.unwrap().prompt_refs, request.prompt_refs);
    }
    assert_eq!(
        world.payloads("prompt_rendered").await,
        [json!({"prompt_id": "chat.system", "version": "session", "scope": {"session_id": "s"}})]
    );
}

#[tokio::test(start_paused = true)]
async fn a_baselines_version_is_its_hash_and_an_override_applies_from_the_next_render() {
    let model = ScriptedModel::new()
        .reply(Response::calls([work("a", 0)]))
        .reply(Response::calls([work("b", 10)]))
        .answer("Hi.");
    let world = World::launch(builder(&model)).await;
    world
        .override_prompt(Prompt::new("chat.system", "new").version("v2"), PromptScope::global())
        .await
        .unwrap();
    world.output().await;
    let versions: Vec<_> = world
        .run()
        .describe()
        .await
        .unwrap()
        .prompt_refs
        .into_iter()
        .map(|reference| reference.version)
        .collect();
    assert_eq!(
        versions,
        ["sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad", "v2"]
    );
    let events: Vec<_> = world
        .run()
        .events(Profile::new([EventKind::Prompts], ChildPolicy::Off), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_transcript("prompts", &events);
}

#[tokio::test(start_paused = true)]
async fn bad_prompts_and_overrides_are_refused_and_an_undefined_name_fails_the_render() {
    let model = ScriptedModel::new().answer("Hi.");
    assert!(
        builder(&model)
            .prompt(Prompt::new("chat.system", "again"))
            .in_memory()
            .await
            .unwrap_err()
            .to_string()
            .contains("twice")
    );
    assert!(
        builder(&model)
            .prompt(Prompt::new("other", "{% if"))
            .in_memory()
            .await
            .unwrap_err()
            .to_string()
            .contains("syntax error")
    );
    let world = World::new(builder(&model)).await;
    assert!(matches!(
        world.override_prompt(Prompt::new("other", "x"), PromptScope::global()).await,
        Err(Error::PromptNotFound(_))
    ));
    assert!(matches!(
        world.override_prompt(Prompt::new("chat.system", "{{"), PromptScope::global()).await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(world.stores().prompts.history("chat.system").await.unwrap(), []);

    world
        .override_prompt(Prompt::new("chat.system", "{{ typo }}"), PromptScope::global())
        .await
        .unwrap();
    world.agent(MAIN).start("s", "Go.").id("r").await.unwrap();
    assert!(
        world.error().await.debug_error.unwrap().contains("undefined")
            && model.requests().is_empty()
    );
}
