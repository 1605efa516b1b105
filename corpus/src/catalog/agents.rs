//! Stories of agent runs. The scripts are those of `app::planner`.

use super::{END, at_each_wait, finished, on, open, timed};
use crate::app::Gate::{Planner, Policy, Tool};
use crate::scenario::Step::*;
use crate::scenario::Wait::*;
use crate::scenario::{AgentStart, Scenario, Step};

const ASKED: Step = Until(Asked(1));
const PAUSED: Step = Until(Paused);
const PLANNING: Step = Until(Held(Planner));
const CALLING: Step = Until(Held(Tool));

fn start_as(how: AgentStart, agent: &str, script: &str) -> Step {
    StartAgent { agent: agent.to_owned(), script: script.to_owned(), how }
}

pub(super) fn start(agent: &str, script: &str) -> Step {
    start_as(AgentStart::Plain, agent, script)
}

fn main(script: &str) -> Step {
    start("main", script)
}

pub(super) fn turns() -> Vec<Scenario> {
    let next_turn = |how, script| on("+next", start_as(how, "main", script));
    let mut scenarios = vec![
        finished("answer", &[start("default", "answer")]),
        finished("tools", &[start("default", "look+look in_queue")]),
        finished(
            "tool-errors",
            &[main("broken panics invented needs_city stuck+stuck_once flaky"), ASKED, Decline],
        ),
        finished("tool-hints", &[main("throttled+garbled+picky")]),
        finished("long-result", &[start("short_results", "long+look")]),
        finished("streamed", &[main("model+look model")]),
        finished("planner-retried", &[main("stumble+look")]),
        finished("planner-fault", &[main("look crash")]),
        finished("planner-timeout", &[start("short_timeout", "model+wait")]),
        at_each_wait("planning", &[main("look wait+look"), PLANNING, Open(Planner)]),
        at_each_wait("calling", &[main("annotated hold"), CALLING, Open(Tool)]),
        finished("at-most-once", &[main("once"), Open(Tool)]),
        open("at-most-once-lost", &[main("once"), CALLING], &[ASKED, Accept]),
        at_each_wait("reminders", &[main("remind+look forget+look clarify"), ASKED, Accept]),
        at_each_wait(
            "elaborate",
            &[start_as(AgentStart::Elaborate, "main", "blocked child(blocked) pay"), ASKED, Accept],
        ),
        finished("remote-start", &[start_as(AgentStart::Remote, "one_call", "look+look")]),
        open("agent-missing", &[start_as(AgentStart::Remote, "late", "look"), Until(Parked)], &[]),
        timed("planner-backoff", &[start("long_backoff", "stumble+look"), Until(BackingOff)], &[]),
        timed("tool-backoff", &[main("backs_off"), Until(BackingOff)], &[]),
        at_each_wait("canceled-planning", &[main("wait"), PLANNING, Cancel]),
        at_each_wait("canceled-calling", &[main("hold"), CALLING, Cancel]),
        at_each_wait("canceled-asking", &[main("pay+clarify"), Until(Asked(2)), Cancel]),
        at_each_wait("terminated", &[main("look pay"), ASKED, Terminate]),
        finished("session-ended", &[main("clarify"), ASKED, EndSession]),
        open(
            "session-goes-on",
            &[main("annotated refund"), ASKED, Decline, END],
            &[next_turn(AgentStart::ContinueRun, "answer"), on("+next", END)],
        ),
    ];
    for (name, how) in [
        ("continued-session", AgentStart::ContinueSession),
        ("continued-run", AgentStart::ContinueRun),
    ] {
        let first = [main("annotated"), END];
        let second =
            [next_turn(how, "clarify"), on("+next", ASKED), on("+next", Accept), on("+next", END)];
        scenarios.push(at_each_wait(name, &[&first[..], &second].concat()));
    }
    for kind in ["rate_limited", "unavailable", "invalid_request", "auth", "unknown"] {
        scenarios.push(finished(&format!("model-{kind}"), &[main(&format!("fail:{kind}"))]));
    }
    scenarios.concat()
}

pub(super) fn limits() -> Vec<Scenario> {
    let capped = |script| start("one_call", script);
    [
        at_each_wait("tool-cap", &[capped("look+look+clarify wait"), PLANNING, Open(Planner)]),
        at_each_wait("tool-cap-ahead", &[capped("pay look"), ASKED, Accept]),
        finished("tool-cap-unanswered", &[capped("look+look model+look")]),
        finished("tool-cap-fault", &[capped("look+look crash")]),
        at_each_wait("tool-cap-canceled", &[capped("look+look wait"), PLANNING, Cancel]),
        finished("grace-over", &[start("short_grace", "look+look wait")]),
        timed(
            "grace-in-downtime",
            &[start("long_grace", "look+look wait"), PLANNING],
            &[Open(Planner)],
        ),
        at_each_wait(
            "failure-cap",
            &[start("two_failures", "broken look broken+broken clarify broken"), ASKED, Accept],
        ),
        finished("failure-cap-unanswered", &[start("two_failures", "broken broken look")]),
        finished("fields-finalize", &[start("needs_fields", "needs_city")]),
        at_each_wait("fields-asked", &[start("asks_for_fields", "needs_city"), ASKED, Accept]),
        finished("budget-calling", &[start("short_budget", "hold+pay")]),
        finished("budget-planning", &[start("short_budget", "wait")]),
        finished("budget-child", &[start("short_budget", "child(hold)")]),
        finished("budget-unanswered", &[start("short_budget", "hold look")]),
        at_each_wait(
            "budget-stopped",
            &[start("budgeted", "pay hold"), ASKED, Accept, CALLING, Open(Tool)],
        ),
        open("budget-outlasts-wait", &[start("long_budget", "clarify"), ASKED], &[Accept]),
        timed("budget-in-downtime", &[start("long_budget", "hold"), CALLING], &[]),
        timed("budget-grace-in-downtime", &[start("budget_and_grace", "hold wait"), PLANNING], &[]),
    ]
    .concat()
}

pub(super) fn people() -> Vec<Scenario> {
    let all_kinds = [
        main("pay+questions+external+outside+clarify"),
        Until(Asked(4)),
        Accept,
        Until(Asked(3)),
        Accept,
        Until(Asked(2)),
        Accept,
        ASKED,
        Accept,
    ];
    [
        at_each_wait("approved", &[main("held_pay"), ASKED, Accept, CALLING, Open(Tool)]),
        at_each_wait("denied", &[main("pay wait"), ASKED, Decline, PLANNING, Open(Planner)]),
        at_each_wait("denied-own-result", &[main("refund"), ASKED, Decline]),
        at_each_wait("clarified", &[main("clarify"), ASKED, Accept]),
        finished("clarified-empty", &[main("clarify"), ASKED, Decline]),
        at_each_wait("questions", &[main("questions"), ASKED, Accept]),
        at_each_wait("external", &[main("external+outside"), ASKED, Accept]),
        at_each_wait("external-failed", &[main("outside"), ASKED, Decline]),
        at_each_wait("all-awaits", &all_kinds),
        at_each_wait(
            "paused-planning",
            &[main("wait"), PLANNING, Pause, Open(Planner), PAUSED, ResumeWithMessage],
        ),
        at_each_wait(
            "paused-calling",
            &[start("budgeted", "hold"), CALLING, Pause, Open(Tool), PAUSED, Resume],
        ),
        at_each_wait("paused-approved", &[main("pay"), ASKED, Pause, Accept, PAUSED, Resume]),
        open("pause-requested", &[main("hold"), CALLING, Pause], &[Open(Tool), PAUSED, Resume]),
        finished("pause-withdrawn", &[main("hold"), CALLING, Pause, ResumeWithMessage, Open(Tool)]),
        finished("paused-canceled", &[main("clarify"), ASKED, Pause, Accept, PAUSED, Cancel]),
        finished(
            "paused-at-limit",
            &[start("one_call", "hold+look"), CALLING, Pause, Open(Tool), PAUSED, Resume],
        ),
    ]
    .concat()
}

pub(super) fn children() -> Vec<Scenario> {
    [
        at_each_wait("child", &[main("child(look,hold)"), CALLING, Open(Tool)]),
        at_each_wait("child-asks", &[start("budgeted", "timed_child(pay)"), ASKED, Accept]),
        at_each_wait("grandchild-asks", &[main("child(child(clarify))"), ASKED, Accept]),
        at_each_wait("child-approved", &[main("confirmed_child(look)"), ASKED, Accept]),
        at_each_wait("child-canceled", &[main("child(clarify)"), ASKED, Cancel]),
        finished("child-denied", &[main("confirmed_child(look)"), ASKED, Decline]),
        finished("child-orphaned", &[main("child(clarify)"), ASKED, Terminate]),
        finished("child-fails", &[main("child(fail:auth)")]),
        finished("child-too-deep", &[start("one_level", "child(child(look))")]),
        finished("child-too-slow", &[main("short_child(hold)")]),
        finished("child-in-queue", &[main("queued_child(queued_child(look))")]),
        timed("child-slow-in-downtime", &[main("long_child(hold)"), CALLING], &[]),
    ]
    .concat()
}

/// What both engines play with a policy engine.
pub fn governed() -> Vec<Scenario> {
    let start =
        |policy: &str, script| start_as(AgentStart::Governed(policy.to_owned()), "main", script);
    [
        at_each_wait(
            "policy-allows",
            &[start("allow", "look+blocked invented pay"), ASKED, Accept],
        ),
        at_each_wait(
            "policy-deciding",
            &[start("wait", "annotated"), Until(Held(Policy)), Open(Policy)],
        ),
        at_each_wait("policy-canceled", &[start("wait", "look"), Until(Held(Policy)), Cancel]),
        at_each_wait("policy-tightens", &[start("tighten", "pay look+look"), ASKED, Accept]),
        at_each_wait("policy-disables", &[start("disable", "look wait"), PLANNING, Open(Planner)]),
        at_each_wait("policy-child", &[start("allow", "child(look,questions)"), ASKED, Accept]),
        finished("policy-disables-unanswered", &[start("disable", "look look")]),
        finished("policy-fails", &[start("fail", "look+pay")]),
        finished("policy-terminated", &[start("allow", "pay"), ASKED, Terminate]),
    ]
    .concat()
}

pub(super) fn embedded_only() -> Vec<Scenario> {
    let fork = |step| on("+fork", step);
    let next = |step| on("+next", step);
    let queued = [
        start("queued", "clarify"),
        ASKED,
        next(start_as(AgentStart::ContinueSession, "queued", "look")),
        next(Until(Pending)),
        Accept,
        next(END),
    ];
    [
        finished("agent-in-line", &queued),
        open("agent-in-line", &queued[..4], &queued[3..]),
        forked(
            "fork-asking",
            &[start("budgeted", "look pay"), ASKED, Fork],
            &[fork(Decline), Accept],
        ),
        forked(
            "fork-approved",
            &[main("held_pay"), ASKED, Accept, CALLING, Fork],
            &[fork(Accept), fork(Open(Tool)), Open(Tool)],
        ),
        forked(
            "fork-of-child",
            &[main("child(clarify)"), ASKED, ForkChild],
            &[fork(Accept), Accept],
        ),
    ]
    .concat()
}

/// A story whose fork asks something, played to its end and also cut off there.
fn forked(name: &str, before: &[Step], after: &[Step]) -> Vec<Scenario> {
    let before = [before, &[on("+fork", ASKED)]].concat();
    let after = [after, &[on("+fork", END)]].concat();
    [finished(name, &[&before[..], &after].concat()), open(name, &before, &after)].concat()
}

pub(super) fn temporal_only() -> Vec<Scenario> {
    finished("history-cap", &[main("clarify"), ASKED, FillHistory, Accept])
}
