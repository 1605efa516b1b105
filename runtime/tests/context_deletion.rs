//! What deletion and retention do to a conversation and its summaries.

use cairnflow_runtime::engine::fs::FileSystem;

use crate::strict_model::*;
use crate::support::*;

/// Whether any file of the log holds this text, once it has been compacted.
async fn is_on_disk(world: &World, text: &str) -> bool {
    world.compact().await.unwrap();
    let segments = world.disk.list("/log/segments".as_ref()).unwrap();
    segments.iter().any(|path| {
        let file = world.disk.open(path).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        assert_eq!(file.read_at(&mut bytes, 0).unwrap(), bytes.len());
        String::from_utf8_lossy(&bytes).contains(text)
    })
}

#[tokio::test(start_paused = true)]
async fn deleting_a_run_voids_the_summaries_that_cover_it() {
    let model = Strict::new(4000).thinking();
    let world = World::new(app(model.talker())).await;
    world.chat(100..112, 700).await;
    assert!(text_of(&model.last()).contains("summary-of #100 #101"));
    assert!(is_on_disk(&world, "#101").await);

    world.delete_run("t101").await.unwrap();
    assert!(!is_on_disk(&world, "#101").await);
    world.chat(112..114, 700).await;
    let sent = text_of(&model.last());
    assert!(!sent.contains("#101") && !sent.contains("#100"), "it begins after the run: {sent}");
    assert!(sent.contains("summary-of #102"), "the rest is summarised afresh: {sent}");
    assert_eq!(model.seen().refused_thinking, 0);
    let edits = world.all_payloads("context_edited").await;
    assert_eq!(edits.iter().filter(|edit| edit["reason"] == "summary_voided").count(), 1);

    world.delete_session("s").await.unwrap();
    assert!(!is_on_disk(&world, "summary-of").await);
}

#[tokio::test(start_paused = true)]
async fn deleting_a_run_that_is_still_in_view_ends_the_summary_too() {
    let model = Strict::new(4000).thinking();
    let world = World::new(app(model.talker())).await;
    world.chat(0..8, 700).await;
    world.chat(8..11, 10).await;
    world.delete_run("t9").await.unwrap();
    world.turn("hi", "Hi.").await.unwrap();
    let texts: Vec<_> = model.last().messages.iter().map(Message::text).collect();
    assert_eq!(texts, ["Be brief.", &prompt(10, 10), "OK.", "Hi."]);
    assert_eq!(model.seen().refused_thinking, 0);
}

#[tokio::test(start_paused = true)]
async fn deleting_a_run_outside_the_conversation_costs_no_summary() {
    let model = Strict::new(4000);
    let world = World::new(app(model.talker())).await;
    world.agent(MAIN).start("s", "Aside.").id("aside").await.unwrap().result().await.unwrap();
    world.agent(MAIN).run("s", "First.").await.unwrap();
    world.chat(0..8, 700).await;
    let paid = model.seen().summaries.len();
    let before = model.last();
    world.delete_run("aside").await.unwrap();
    world.turn("hi", "Hi.").await.unwrap();
    assert!(extends(&before, &model.last()));
    assert_eq!(model.seen().summaries.len(), paid);
}

#[tokio::test(start_paused = true)]
async fn a_stranger_with_a_deleted_runs_id_is_not_in_the_conversation() {
    for (version, looks_up) in [(1, false), (1, true), (2, false), (2, true)] {
        let model = Strict::new(100_000);
        let world = World::new(app(model.talker()).loop_version(version)).await;
        let start = |id, prompt| world.agent(MAIN).start("s", prompt).id(id);
        start("one", "First.").await.unwrap().result().await.unwrap();
        let second = start("two", "Second.");
        let second = if looks_up { second.continue_session() } else { second.continue_run("one") };
        second.await.unwrap().result().await.unwrap();
        world.delete_run("one").await.unwrap();
        start("one", "Stranger.").await.unwrap().result().await.unwrap();

        let third = start("three", "Third.").continue_run("two").await.unwrap();
        third.result().await.unwrap();
        let texts: Vec<_> = model.last().messages.iter().map(Message::text).collect();
        assert_eq!(texts, ["Be brief.", "Second.", "OK.", "Third."]);
        assert_eq!(third.transcript().await.unwrap().len(), 4);
    }
}

/// With a store of its own the runtime sweeps, and otherwise the engine does.
async fn retaining(agent: Agent, has_own_store: bool) -> World {
    let mut builder = app(agent).retention(days(7));
    if has_own_store {
        builder = builder.stores(CustomStores::new().memory(crate::stores::Plain::default()));
    }
    World::new(builder).await
}

#[tokio::test(start_paused = true)]
async fn an_open_run_keeps_what_it_continues_from_retention() {
    for has_own_store in [false, true] {
        let model = Strict::new(100_000).thinking();
        let world = retaining(model.agent("Work."), has_own_store).await;
        world.chat(0..1, 10).await;
        world.advance(days(6)).await;
        world.agent(MAIN).start("s", "gated").id("r").continue_session().await.unwrap();
        let await_id = world.await_id().await;
        world.advance(days(5)).await;
        world.run().provide_confirmation(&await_id, Decision::approve("ada")).await.unwrap();
        assert_eq!(world.text().await, "Done.");
        assert!(text_of(&model.last()).contains("#0"));
        assert_eq!(model.breaks(), 0);

        world.chat(1..2, 10).await;
        assert!(!text_of(&model.last()).contains("#0"), "it had expired when this turn began");
        world.advance(days(2)).await;
        assert!(matches!(world.attach("t0").describe().await, Err(Error::RunNotFound(_))));
        assert_eq!(model.seen().refused_thinking, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn retention_takes_a_summary_with_the_run_that_made_it() {
    let model = Strict::new(4000);
    let world = retaining(model.talker(), false).await;
    for day in 0..20 {
        world.chat(day..day + 1, 700).await;
        world.advance(days(1)).await;
    }
    assert!(text_of(&model.last()).contains("summary-of #0"), "a session in use keeps its summary");
    world.advance(days(9)).await;
    assert!(!is_on_disk(&world, "summary-of").await);
    world.chat(20..21, 10).await;
    assert_eq!(model.last().messages.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn deleting_a_run_takes_the_summaries_of_its_children() {
    let model = Strict::new(6000);
    let child = Agent::new(HELPER, ModelPlanner::new(model.clone())).tool(fetch_tool());
    let main =
        agent([Plan::call(DELEGATE, ())]).tool(Tool::agent::<()>(DELEGATE, HELPER, "fetch 60 50"));
    let world = World::launch(app(main).agent(child)).await;
    assert_eq!(world.text().await, "Done.");
    assert!(is_on_disk(&world, "summary-of").await);
    world.delete_run("r").await.unwrap();
    assert!(!is_on_disk(&world, "summary-of").await);
}
