use std::time::{Duration, UNIX_EPOCH};

use cairnflow_engine::Context;
use cairnflow_engine::history::Command;

use super::*;
use crate::wire::coresdk::workflow_activation::{
    FireTimer, NotifyHasPatch, QueryWorkflow, ResolveActivity, WorkflowActivationJob,
};

/// `task` stands for the time and the size that Temporal gave when the latest task began.
fn activation(job: Job, events: u32, task: u64) -> WorkflowActivation {
    WorkflowActivation {
        jobs: vec![WorkflowActivationJob { variant: Some(job) }],
        history_length: events,
        history_size_bytes: task,
        timestamp: Some((UNIX_EPOCH + Duration::from_secs(task)).into()),
        ..Default::default()
    }
}

const LARGE: usize = 1536 << 10;

/// Its first task has no room for its last side effect, nor for the timer that is canceled next.
async fn crowded(ctx: Context, (): ()) -> Result<(), cairnflow_engine::Failure> {
    ctx.on_query("long", |(): ()| "x".repeat(LARGE));
    let effects = ctx.join_all((0..3).map(|_| ctx.side_effect(|| "x".repeat(LARGE))));
    let waits = ctx.race(ctx.sleep(Duration::from_secs(9)), ctx.signal::<()>("go"));
    ctx.join(effects, waits).await;
    Ok(())
}

fn nap_and_its_start() -> (Arc<Setup>, InitializeWorkflow) {
    let nap = async |ctx: Context, (): ()| ctx.sleep(Duration::from_secs(1)).await;
    let setup = Arc::new(Setup {
        workflows: Workflows::new().workflow("nap", nap).workflow("crowded", crowded),
        activities: Activities::new(),
        activity_names: BTreeSet::new(),
        namespace: "default".into(),
        task_queue: "queue".to_owned(),
        crash_timeout: Duration::from_secs(5),
        refusals: Default::default(),
    });
    let start = InitializeWorkflow {
        workflow_type: "nap".to_owned(),
        arguments: vec![payload::of(&())],
        ..Default::default()
    };
    (setup, start)
}

/// A run whose first task, at one second, has begun a timer.
fn napping() -> Run {
    let (setup, start) = nap_and_its_start();
    let mut run = Run::new(setup, &start).unwrap();
    run.activate(activation(Job::InitializeWorkflow(start), 3, 1)).unwrap();
    run
}

#[test]
fn the_result_of_a_local_activity_does_not_move_the_clock() {
    for (is_local, millis) in [(true, 1000), (false, 2000)] {
        let (mut run, result) = (napping(), ResolveActivity { seq: 9, is_local, result: None });
        drop(run.activate(activation(Job::ResolveActivity(result), 3, 2)));
        assert_eq!(run.now().as_millis(), millis);
    }
}

#[test]
fn events_are_decided_only_in_a_task_of_their_own() {
    for (task, commands, must_be_replayed) in [(1, 0, true), (2, 1, false)] {
        let mut run = napping();
        let decided =
            run.activate(activation(Job::FireTimer(FireTimer { seq: 1 }), 8, task)).unwrap();
        assert_eq!((decided.len(), run.is_spoiled()), (commands, must_be_replayed));
    }
}

#[test]
fn a_run_that_a_later_release_has_started_is_parked() {
    let (setup, mut start) = nap_and_its_start();
    start.headers = wire::version::start_headers(None, &TraceExtras::default());
    assert!(Run::new(setup.clone(), &start).is_ok());
    for (adapter, rules, part) in [(3, 1, "Temporal adapter"), (1, 3, "scheduling rules")] {
        let version = payload::of(&serde_json::json!({"adapter": adapter, "rules": rules}));
        start.headers.values_mut().for_each(|header| *header = version.clone());
        let reason = Run::new(setup.clone(), &start).err().unwrap().to_string();
        assert!(reason.contains(&format!("version 3 of the {part}")), "{reason}");
    }
}

fn marker(name: &str) -> WorkflowActivationJob {
    WorkflowActivationJob {
        variant: Some(Job::NotifyHasPatch(NotifyHasPatch { patch_id: name.to_owned() })),
    }
}

#[test]
fn a_run_for_which_a_later_worker_has_picked_its_version_is_parked() {
    for (name, part) in [
        ("cairnflow.version.2.1", "Temporal adapter"),
        ("cairnflow.version.1.2", "scheduling rules"),
    ] {
        let (setup, start) = nap_and_its_start();
        let mut run = Run::new(setup, &start).unwrap();
        let mut first = activation(Job::InitializeWorkflow(start), 3, 1);
        first.is_replaying = true;
        first.jobs.push(marker(name));
        let reason = run.activate(first).unwrap_err().to_string();
        assert!(reason.contains(&format!("version 2 of the {part}")), "{reason}");
    }
}

#[test]
fn a_command_that_the_adapter_lacks_is_named_without_its_values() {
    let reason =
        commands::unsupported("command", &Command::Patch { name: "private".into() }).to_string();
    assert!(reason.contains("does not support the command Patch"), "{reason}");
    assert!(!reason.contains("private"), "{reason}");
}

fn outline(commands: &[WireCommand]) -> String {
    let word = |command: &WireCommand| match command {
        WireCommand::ScheduleLocalActivity(_) => "effect".to_owned(),
        WireCommand::StartTimer(timer) => format!("timer-{}", timer.seq),
        WireCommand::CancelTimer(timer) => format!("cancel-{}", timer.seq),
        WireCommand::SetPatchMarker(marker) => marker.patch_id.clone(),
        other => panic!("{other}"),
    };
    commands.iter().map(word).collect::<Vec<_>>().join(" ")
}

/// The run after its first task, and that task's commands. With markers it is a replay.
fn crowded_run(markers: Option<&[&str]>) -> (Run, String) {
    let (setup, mut start) = nap_and_its_start();
    start.workflow_type = "crowded".to_owned();
    let mut run = Run::new(setup, &start).unwrap();
    let mut first = activation(Job::InitializeWorkflow(start), 3, 1);
    first.is_replaying = markers.is_some();
    first.jobs.extend(markers.unwrap_or_default().iter().map(|name| marker(name)));
    let commands = outline(&run.activate(first).unwrap());
    (run, commands)
}

#[test]
fn a_replay_splits_a_task_where_its_history_says_and_nowhere_else() {
    let live = crowded_run(None).1;
    assert_eq!(live, "effect effect cairnflow.split.0.2 timer-5");
    assert_eq!(crowded_run(Some(&["cairnflow.split.0.2"])).1, live);
    assert_eq!(crowded_run(Some(&[])).1, "effect effect effect timer-4");
}

#[test]
fn a_cancellation_does_not_overtake_the_held_command_that_it_cancels() {
    let (mut run, _) = crowded_run(None);
    let go = crate::wire::coresdk::workflow_activation::SignalWorkflow {
        signal_name: "go".to_owned(),
        ..Default::default()
    };
    assert_eq!(outline(&run.activate(activation(Job::SignalWorkflow(go), 9, 2)).unwrap()), "");
    run.budget.side_effect_has_ended(1);
    run.budget.side_effect_has_ended(2);
    let next = run.activate(activation(Job::FireTimer(FireTimer { seq: 5 }), 14, 3)).unwrap();
    assert_eq!(outline(&next), "effect timer-4 cancel-4");
}

#[test]
fn an_answer_that_goes_with_a_full_task_is_kept_within_it() {
    let answer_bytes = |query_id: &str| {
        let query = QueryWorkflow {
            query_id: query_id.to_owned(),
            query_type: "long".to_owned(),
            ..Default::default()
        };
        let answers = crowded_run(None).0.activate(activation(Job::QueryWorkflow(query), 3, 1));
        answers.unwrap()[0].encoded_len()
    };
    assert!(answer_bytes("with the task") < 1024);
    assert!(answer_bytes(answers::LONE_QUERY_ID) > LARGE);
}

#[test]
fn side_effects_that_outlast_their_task_count_against_the_next() {
    let (mut run, _) = crowded_run(None);
    let next = run.activate(activation(Job::FireTimer(FireTimer { seq: 5 }), 14, 3)).unwrap();
    assert_eq!(outline(&next), "cairnflow.split.1.2 timer-6");
}
