//! Stories of plain workflows. The scripts are those of `app::workflows`.

use cairnflow_engine::{CatchUp, Overlap};

use super::{END, agents, at_each_wait, cut, finished, on, open, timed};
use crate::app::Gate::Activity;
use crate::scenario::Step::*;
use crate::scenario::Wait::*;
use crate::scenario::{Scenario, Step, WorkflowStart};

const WORKING: Step = Until(Held(Activity));
const RELEASE: Step = Open(Activity);

fn start_as(how: WorkflowStart, script: &str) -> Step {
    StartWorkflow { script: script.to_owned(), how }
}

fn start(script: &str) -> Step {
    start_as(WorkflowStart::Plain, script)
}

fn published(kind: &str) -> Step {
    Until(Published(kind.to_owned()))
}

fn began() -> Step {
    published("began")
}

fn signal(name: &str) -> Step {
    Signal(name.to_owned())
}

fn go() -> Step {
    signal("go")
}

pub(super) fn shared() -> Vec<Scenario> {
    [activities(), waits(), children(), faults()].concat()
}

fn activities() -> Vec<Scenario> {
    [
        at_each_wait("activity", &[start("activity progress"), WORKING, RELEASE]),
        finished("activity-once", &[start("activity at most once"), RELEASE]),
        open("activity-once-lost", &[start("activity at most once"), WORKING], &[]),
        finished("activity-retried", &[start("activity short backoff")]),
        finished("activity-throttled", &[start("activity throttled")]),
        finished("activity-excepted", &[start("activity excepted")]),
        finished("activity-timeouts", &[start("activity timeouts")]),
        finished("activity-failures", &[start("activity failures")]),
        timed("activity-backoff", &[start("activity long backoff"), Until(BackingOff)], &[]),
        timed("activity-deadline", &[start("activity long deadline"), WORKING], &[]),
        at_each_wait("activity-dropped", &[start("activity dropped"), WORKING, go()]),
        at_each_wait("deferred", &[start("activity defer"), published("token"), CompleteActivity]),
        finished("deferred-failed", &[start("activity defer"), published("token"), FailActivity]),
        at_each_wait(
            "compensated",
            &[start("activity compensated"), WORKING, Cancel, published("compensating"), go()],
        ),
    ]
    .concat()
}

fn waits() -> Vec<Scenario> {
    let waiting = |how| start_as(how, "wait signal");
    let continued = [
        start("step continue"),
        signal("extra"),
        began(),
        signal("next"),
        published("continued"),
        go(),
    ];
    let updating = [start("wait update"), began(), Update(-1), BeginUpdate(2), WORKING];
    let updated = [RELEASE, Update(2), go()];
    [
        finished("timer", &[start("wait short timer")]),
        timed("timer", &[start("wait long timer"), began()], &[]),
        at_each_wait("signal", &[start("wait signal or timer"), began(), go()]),
        at_each_wait("mailbox", &[start("wait mailbox"), signal("extra"), began(), go()]),
        finished("early-signal", &[start_as(WorkflowStart::WithSignal, "wait early signal")]),
        finished("update", &[&updating[..], &updated].concat()),
        open("update", &updating, &updated),
        at_each_wait("values", &[start("step values"), published("drawn"), go()]),
        at_each_wait("patches", &[start("step patches"), published("patched"), go()]),
        at_each_wait("continued", &continued),
        finished("failed", &[start("step fail")]),
        at_each_wait("workflow-canceled", &[start("wait signal or timer"), began(), Cancel]),
        at_each_wait("workflow-terminated", &[start("wait signal"), began(), Terminate]),
        finished(
            "replaced",
            &[start("wait signal"), began(), waiting(WorkflowStart::TerminateExisting), go()],
        ),
        finished("timed-out", &[waiting(WorkflowStart::ShortTimeout)]),
        timed("timed-out", &[waiting(WorkflowStart::LongTimeout), began()], &[]),
    ]
    .concat()
}

fn children() -> Vec<Scenario> {
    let child = |step| on("/child", step);
    let with_child = |script, rest: &[Step]| [&[start(script), child(began())], rest].concat();
    [
        at_each_wait("parent", &with_child("child awaited", &[child(go())])),
        finished("parent-of-terminated", &with_child("child awaited", &[child(Terminate)])),
        at_each_wait("parent-cancels", &with_child("child canceled", &[go()])),
        at_each_wait("close-cancel", &with_child("child cancel", &[go(), child(END)])),
        at_each_wait("close-terminate", &with_child("child terminate", &[go(), child(END)])),
        at_each_wait(
            "close-abandon",
            &with_child("child abandon", &[go(), END, child(go()), child(END)]),
        ),
        open("abandoned", &with_child("child abandon", &[go(), END]), &[child(go()), child(END)]),
        finished("parent-of-failed", &[start("child failing")]),
        finished("parent-of-timed-out", &[start("child timed out")]),
        finished("parent-of-unnamed", &[start("child unnamed")]),
        finished("parent-id-taken", &[start("child id taken")]),
        finished("parent-id-reused", &[start("child id reused")]),
        finished("parent-signals", &[start("child signaled")]),
    ]
    .concat()
}

fn faults() -> Vec<Scenario> {
    let parked = |fault: &str| {
        let before = [start(&format!("fault {fault}")), Until(Parked), go()];
        open(&format!("parked-{}", fault.replace(' ', "-")), &before, &[])
    };
    ["panic", "not durable", "undecodable", "unregistered"].map(parked).concat()
}

pub(super) fn embedded_only() -> Vec<Scenario> {
    let next = |step| on("+next", step);
    let fork = |step| on("+fork", step);
    let queued = || start_as(WorkflowStart::Queued, "wait signal");
    let in_line = [queued(), next(queued()), next(go()), next(Until(Pending)), go(), next(END)];
    let forked =
        [start("wait signal or timer"), began(), Fork, fork(began()), fork(go()), go(), fork(END)];
    let mut scenarios = vec![
        at_each_wait("exhausted", &[start("activity exhausted"), Until(Parked), Unpark]),
        at_each_wait("activity-queued", &[start("activity queued"), WORKING, RELEASE]),
        finished(
            "activity-never-began",
            &[start("activity queued too long"), published("second"), RELEASE],
        ),
        at_each_wait("in-line", &in_line),
        finished("forked", &forked),
        open("forked", &forked[..4], &forked[4..]),
        cut(
            "schedule-paused",
            &[MissSchedule(CatchUp::All), PauseSchedule],
            &[ResumeSchedule, DrainSchedule],
        ),
    ];
    for (name, overlap) in [
        ("skip", Overlap::Skip),
        ("buffer-one", Overlap::BufferOne),
        ("buffer-all", Overlap::BufferAll),
        ("cancel", Overlap::CancelPrevious),
        ("terminate", Overlap::TerminatePrevious),
        ("allow", Overlap::Allow),
    ] {
        scenarios.push(cut(
            &format!("overlap-{name}"),
            &[TriggerSchedule(overlap)],
            &[DrainSchedule],
        ));
    }
    for (name, catch_up) in
        [("skip", CatchUp::Skip), ("latest", CatchUp::Latest), ("all", CatchUp::All)]
    {
        scenarios.push(cut(
            &format!("catch-up-{name}"),
            &[MissSchedule(catch_up)],
            &[DrainSchedule],
        ));
    }
    scenarios.concat()
}

pub(super) fn temporal_only() -> Vec<Scenario> {
    finished("activity-never-began", &[start("activity unserved")])
}

/// For a log that is reopened with changed code, and crashes until an activity gets the blame.
pub(crate) fn troubled() -> Vec<Scenario> {
    let suspect = |name| open(name, &[start("activity hold"), WORKING], &[Unpark, RELEASE]);
    [
        suspect("first-suspect"),
        suspect("second-suspect"),
        open("mismatch", &[start("fault mismatch"), published("sound")], &[go()]),
        open("fixed", &[start("fault panic"), Until(Parked)], &[go()]),
    ]
    .concat()
}

/// For a log that is imported or salvaged, which parks its open runs.
pub(crate) fn copied() -> Vec<Scenario> {
    let asking = [agents::start("main", "look pay"), Until(Asked(1))];
    [
        finished("agent", &[agents::start("main", "child(look)")]),
        open("agent", &asking, &[Until(Parked), Unpark, Until(Asked(1)), Accept]),
        open("workflow", &[start("wait signal"), began()], &[Until(Parked), Unpark, go()]),
    ]
    .concat()
}
