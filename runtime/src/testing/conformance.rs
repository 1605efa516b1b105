//! What every store must do.

#![allow(clippy::unwrap_used, reason = "this is a test, and fails by panicking")]

use std::fmt::Debug;

use cairnflow_engine::Cursor;
use cairnflow_engine::time::days;
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use crate::host::AGENT_WORKFLOW;
use crate::prompt::{Prompt, PromptScope};
use crate::store::{CustomStores, Memory, MemoryEvent, Page, RunFilter, RunRecord, RunStatus};
use crate::{Agent, Error, Plan, PlanInput, Result, Runtime, Stop, Tool};

/// Text that a careless store would take for a path, an operator or a pattern.
const AWKWARD: &str = "a.b/$c *ü\"";

/// Runs agents against these stores, which must be empty, and checks all that they then say. Those
/// that are not given are checked as views of the log.
///
/// # Panics
///
/// At the first thing that a store gets wrong.
pub async fn check_stores(stores: CustomStores) {
    let planner = |_, input: PlanInput| async move {
        Ok(
            match (input.turn(), input.transcript().last().map(|message| message.text()).as_deref())
            {
                (1, Some("wait")) => Plan::clarify("Why?"),
                (1, _) => Plan::call("check.tools.echo", json!({ AWKWARD: 1 })).with_note("a note"),
                _ => Plan::answer("done"),
            },
        )
    };
    let agent = |id| {
        Agent::new(id, planner)
            .tool(Tool::new("check.tools.echo", async |_, value: Value| Ok(value)))
    };
    let builder = Runtime::builder()
        .agent(agent("check.one"))
        .agent(agent("check.two"))
        .prompt(Prompt::new(AWKWARD, "base"));
    let runtime = builder.stores(stores.clone()).in_memory().await.unwrap();

    check_sessions(&runtime).await;
    check_prompts(&runtime).await;
    let runs = [
        ("r1", "check.one", "s1", "go"),
        ("r2", "check.two", "s1", "go"),
        (AWKWARD, "check.one", AWKWARD, "go"),
        ("r4", "check.one", "s1", "wait"),
    ];
    for (id, agent, session, text) in runs {
        let run =
            runtime.agent(agent).start(session, text).id(id).label(AWKWARD, text).await.unwrap();
        assert!(matches!(run.next_stop().await.unwrap(), Stop::Finished(_) | Stop::Awaiting(_)));
    }
    runtime.flush().await.unwrap();
    check_runs(&runtime).await;
    check_events(&runtime, &stores).await;
    check_deletion(&runtime).await;
    runtime.shutdown().await.unwrap();
}

async fn check_deletion(runtime: &Runtime) {
    let stores = runtime.stores();
    let traces_of = async |run_id| {
        let (record, events) = (
            stores.runs.get(run_id).await.unwrap(),
            stores.run_log.list(run_id, None, 1).await.unwrap(),
        );
        [
            record.is_some(),
            !events.items.is_empty(),
            !stores.memory.load("check.one", run_id).await.unwrap().is_empty(),
        ]
    };
    for _ in 0..2 {
        runtime.delete_session("s1").await.unwrap();
    }
    runtime.flush().await.unwrap();
    for (run_id, is_kept) in [("r1", false), ("r4", false), (AWKWARD, true)] {
        assert_eq!(traces_of(run_id).await, [is_kept; 3], "{run_id} after deleting the session s1");
    }
    let sessions = stores.sessions.list(None, 10).await.unwrap().items;
    assert_eq!(sessions.iter().map(|session| &session.id).collect::<Vec<_>>(), [AWKWARD, "s3"]);
    let overrides = stores.prompts.history(AWKWARD).await.unwrap();
    assert_eq!(
        overrides.iter().map(|entry| &*entry.template).collect::<String>(),
        "01236",
        "the other scopes' overrides stay"
    );
    runtime.delete_run(AWKWARD).await.unwrap();
    assert_eq!(traces_of(AWKWARD).await, [false; 3], "a deleted run");
}

/// Reads a whole list in pages of each of several sizes.
async fn check_pages<T: PartialEq + Debug>(
    what: &str,
    expected: &[T],
    page: impl AsyncFn(Option<&str>, usize) -> Result<Page<T>>,
) {
    for size in [1, 2, 100] {
        let (mut found, mut after) = (Vec::new(), None::<String>);
        for _ in 0..expected.len().div_ceil(size).max(1) {
            let next = page(after.as_deref(), size).await.unwrap();
            found.extend(next.items);
            after = next.next;
        }
        assert_eq!((&found[..], after), (expected, None), "{what}, in pages of {size}");
    }
    assert!(page(None, 0).await.is_err(), "{what}: a page size of zero must be refused");
}

async fn check_sessions(runtime: &Runtime) {
    let store = &runtime.stores().sessions;
    assert_eq!(store.get("s1").await.unwrap(), None);
    assert!(
        matches!(store.end("s1").await, Err(Error::SessionNotFound(_))),
        "ending an unknown session"
    );
    let (first, twin) =
        futures_util::future::try_join(store.create("s1"), store.create("s1")).await.unwrap();
    assert_eq!((&first, &first.ended_at), (&twin, &None), "two creations at once make one session");
    let (awkward, _) = (store.create(AWKWARD).await.unwrap(), store.create("s3").await.unwrap());
    let ended = store.end("s3").await.unwrap();
    assert!(ended.ended_at.is_some());
    let again = [
        store.end("s3").await.unwrap(),
        store.create("s3").await.unwrap(),
        store.get("s3").await.unwrap().unwrap(),
    ];
    assert!(
        again.iter().all(|session| *session == ended),
        "an ended session stays as it is: {again:?}"
    );
    check_pages("sessions", &[first, awkward, ended], async |after, size| {
        store.list(after, size).await
    })
    .await;
}

async fn check_prompts(runtime: &Runtime) {
    let (store, global) = (&runtime.stores().prompts, PromptScope::global);
    let run = global().session("s1").facility(AWKWARD).org("o");
    assert_eq!(store.resolve(AWKWARD, &run).await.unwrap(), None);
    let table = [
        (global().org("o"), "0", "it is the only one"),
        (global(), "0", "an organisation beats global"),
        (global().org("o"), "2", "the newest wins a tie"),
        (global().facility(AWKWARD), "3", "a facility beats an organisation"),
        (global().session("s1").org("other"), "3", "every part of a scope must match"),
        (global().session("s1"), "5", "a session beats a facility"),
        (global().facility(AWKWARD).org("o"), "5", "a session beats both"),
    ];
    let mut added = Vec::new();
    for (index, (scope, winner, rule)) in table.into_iter().enumerate() {
        added.push(
            runtime.override_prompt(Prompt::new(AWKWARD, index.to_string()), scope).await.unwrap(),
        );
        assert_eq!(store.resolve(AWKWARD, &run).await.unwrap().unwrap().template, winner, "{rule}");
    }
    assert_eq!(
        (store.history(AWKWARD).await.unwrap(), store.history("other").await.unwrap()),
        (added, Vec::new())
    );
}

async fn check_runs(runtime: &Runtime) {
    let (store, all) = (&runtime.stores().runs, RunFilter::new);
    let first = runtime.attach("r1").describe().await.unwrap().record.started_at;
    let table = [
        (all().started_from(first).workflow(AGENT_WORKFLOW).session("s1"), vec!["r4", "r2", "r1"]),
        (all().started_before(first), vec![]),
        (all().started_from(first + days(400)), vec![]),
        (all().workflow("other"), vec![]),
        (all().text("R1"), vec!["r1"]),
        (all().text(".*"), vec![]),
        (all(), vec!["r4", AWKWARD, "r2", "r1"]),
        (all().status(RunStatus::Completed), vec![AWKWARD, "r2", "r1"]),
        (all().status(RunStatus::Paused), vec!["r4"]),
        (all().status(RunStatus::Running), vec![]),
        (all().open(), vec!["r4"]),
        (all().open().status(RunStatus::Completed).session("s1"), vec!["r4", "r2", "r1"]),
        (all().agent("check.one").session("s1"), vec!["r4", "r1"]),
        (all().session(AWKWARD), vec![AWKWARD]),
        (all().label(AWKWARD, "go").agent("check.one"), vec![AWKWARD, "r1"]),
    ];
    for (filter, ids) in table {
        let ids_of = |page: Page<RunRecord>| {
            Page::new(page.items.into_iter().map(|record| record.run_id).collect(), page.next)
        };
        let expected: Vec<_> = ids.into_iter().map(str::to_owned).collect();
        check_pages(&format!("{filter:?}"), &expected, async |after, size| {
            store.list(&filter, after, size).await.map(ids_of)
        })
        .await;
    }
    assert_eq!(
        store.get(AWKWARD).await.unwrap(),
        Some(runtime.attach(AWKWARD).describe().await.unwrap().record)
    );
    assert_eq!(store.get("none").await.unwrap(), None);
}

async fn check_events(runtime: &Runtime, custom: &CustomStores) {
    let stores = runtime.stores();
    let events: Vec<_> =
        runtime.attach(AWKWARD).hooks(Cursor::START).await.unwrap().try_collect().await.unwrap();
    let memory: Vec<_> = events.iter().cloned().flat_map(MemoryEvent::all_of).collect();
    let kinds: Vec<_> = memory.iter().map(|event| &event.memory).collect();
    assert!(matches!(
        kinds[..],
        [
            Memory::UserMessage(_),
            Memory::PlannerNote(_),
            Memory::ToolCall(_),
            Memory::ToolResult(_),
            Memory::AssistantMessage(_)
        ]
    ));
    // After a restart a store is given some events again.
    if let Some(store) = &custom.run_log {
        store.append(&events[1]).await.unwrap();
    }
    if let Some(store) = &custom.memory {
        store.append("check.one", AWKWARD, &memory[1]).await.unwrap();
    }
    check_pages("the run log", &events, async |after, size| {
        stores.run_log.list(AWKWARD, after, size).await
    })
    .await;
    check_pages("an unknown run's log", &[], async |after, size| {
        stores.run_log.list("none", after, size).await
    })
    .await;
    assert_eq!(stores.memory.load("check.one", AWKWARD).await.unwrap(), memory);
    assert_eq!(
        (
            stores.memory.load("check.two", AWKWARD).await.unwrap(),
            stores.memory.load("check.one", "none").await.unwrap()
        ),
        (vec![], vec![])
    );
}
