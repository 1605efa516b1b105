use std::time::{Duration, UNIX_EPOCH};

use cairnflow_engine::Context;

use super::*;
use crate::wire::coresdk::workflow_activation::{
    FireTimer, ResolveActivity, WorkflowActivationJob,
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

fn nap_and_its_start() -> (Arc<Setup>, InitializeWorkflow) {
    let nap = async |ctx: Context, (): ()| ctx.sleep(Duration::from_secs(1)).await;
    let setup = Arc::new(Setup {
        workflows: Workflows::new().workflow("nap", nap),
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
    start.headers = wire::version::start_headers(None);
    assert!(Run::new(setup.clone(), &start).is_ok());
    for (adapter, rules, part) in [(2, 1, "Temporal adapter"), (1, 2, "scheduling rules")] {
        let version = payload::of(&serde_json::json!({"adapter": adapter, "rules": rules}));
        start.headers.values_mut().for_each(|header| *header = version.clone());
        let reason = Run::new(setup.clone(), &start).err().unwrap().to_string();
        assert!(reason.contains(&format!("version 2 of the {part}")), "{reason}");
    }
}
