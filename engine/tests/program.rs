//! A workflow that interprets a generated program, which can use every primitive of the engine.

use futures_util::future::BoxFuture;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::*;

pub const PROGRAM: Workflow<Program, Vec<String>> = Workflow::new("program");
pub const TRACE: Query<(), Vec<String>> = Query::new("trace");
pub const BUMP: Update<u8, u8> = Update::new("bump");
const WORK: Activity<Work, u32> = Activity::new("work");

/// One node for each execution: between them the run continues as new.
pub type Program = Vec<Node>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Node {
    Activity(Work),
    CanceledActivity(Work),
    Sleep(u64),
    Signal(u8),
    TrySignal(u8),
    SignalRoot(u8),
    CounterReaches(u8),
    CancelRequested,
    Draw,
    SideEffect,
    Patch(u8),
    Label(u8),
    Sequence(Vec<Node>),
    JoinAll(Vec<Node>),
    Join(Box<Node>, Box<Node>),
    Race(Box<Node>, Box<Node>),
    Timeout(u64, Box<Node>),
    Shielded(Box<Node>),
    Child { program: Program, parent_close: ParentClose, awaited: bool },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Work {
    seconds: u64,
    failures: u32,
    style: Style,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Style {
    Plain,
    AtMostOnce,
    Queued,
    Heartbeating,
    Deferred,
    Timed,
}

pub fn program() -> impl Strategy<Value = Program> {
    use Style::*;
    let style = proptest::sample::select(&[
        Plain,
        Plain,
        AtMostOnce,
        Queued,
        Heartbeating,
        Deferred,
        Timed,
    ]);
    let work = (0..4u64, 0..3u32, style).prop_map(|(seconds, failures, style)| Work {
        seconds,
        failures,
        style,
    });
    let leaf = prop_oneof![
        6 => work.clone().prop_map(Node::Activity),
        1 => work.prop_map(Node::CanceledActivity),
        3 => (0..5u64).prop_map(Node::Sleep),
        3 => (0..2u8).prop_map(Node::Signal),
        1 => (0..2u8).prop_map(Node::TrySignal),
        1 => (0..2u8).prop_map(Node::SignalRoot),
        1 => (1..4u8).prop_map(Node::CounterReaches),
        1 => Just(Node::Timeout(6, Box::new(Node::CancelRequested))),
        1 => Just(Node::Draw),
        1 => Just(Node::SideEffect),
        1 => (0..2u8).prop_map(Node::Patch),
        1 => (0..2u8).prop_map(Node::Label),
    ];
    let node = leaf.prop_recursive(4, 20, 4, |inner| {
        let (boxed, list) = (inner.clone().prop_map(Box::new), prop::collection::vec(inner.clone(), 1..5));
        let parent_close = proptest::sample::select(&[ParentClose::Cancel, ParentClose::Terminate, ParentClose::Abandon]);
        prop_oneof![
            3 => list.clone().prop_map(Node::Sequence),
            2 => list.prop_map(Node::JoinAll),
            1 => (boxed.clone(), boxed.clone()).prop_map(|(a, b)| Node::Join(a, b)),
            2 => (boxed.clone(), boxed.clone()).prop_map(|(a, b)| Node::Race(a, b)),
            1 => (0..6u64, boxed.clone()).prop_map(|(limit, node)| Node::Timeout(limit, node)),
            1 => boxed.prop_map(Node::Shielded),
            2 => (prop::collection::vec(inner, 1..3), parent_close, any::<bool>())
                .prop_map(|(program, parent_close, awaited)| Node::Child { program, parent_close, awaited }),
        ]
    });
    prop::collection::vec(prop::collection::vec(node, 1..4).prop_map(Node::Sequence), 1..3)
}

pub fn signal_name(number: u8) -> Signal<u32> {
    format!("signal {number}").as_str().into()
}

#[derive(Clone)]
struct Interpreter {
    ctx: Context,
    trace: workflow::State<Vec<String>>,
    counter: workflow::State<u8>,
}

impl Interpreter {
    /// Publishing each observation makes the replay check compare it too.
    fn observe(&self, what: impl std::fmt::Debug) {
        let line = format!("{what:?} at {}", self.ctx.now());
        self.ctx.publish("seen", &line).unwrap();
        self.trace.update(|trace| trace.push(line));
    }

    fn call(&self, work: &Work) -> workflow::ActivityCall<u32> {
        let call = self.ctx.activity(WORK, work).retry(Retry::attempts(2)).cancel_grace(seconds(1));
        match work.style {
            Style::Plain => call,
            Style::AtMostOnce => call.at_most_once(),
            Style::Queued => {
                call.queue("narrow").priority(work.failures as i32).schedule_to_start(seconds(4))
            }
            Style::Heartbeating => call.heartbeat_timeout(seconds(2)),
            Style::Deferred | Style::Timed => {
                call.timeout(seconds(2)).schedule_to_close(seconds(4))
            }
        }
    }

    fn run<'a>(&'a self, node: &'a Node) -> BoxFuture<'a, ()> {
        let ctx = &self.ctx;
        Box::pin(async move {
            match node {
                Node::Activity(work) => self.observe(self.call(work).await),
                Node::CanceledActivity(work) => {
                    let mut call = self.call(work);
                    if let Ok(Some(ended)) = ctx.timeout(seconds(1), &mut call).await {
                        return self.observe(ended);
                    }
                    call.cancel();
                    self.observe(call.await);
                }
                Node::Sleep(length) => self.observe(ctx.sleep(seconds(*length)).await),
                Node::Signal(number) => {
                    self.observe(ctx.timeout(seconds(20), ctx.signal(signal_name(*number))).await)
                }
                Node::TrySignal(number) => self.observe(ctx.try_signal(signal_name(*number))),
                Node::SignalRoot(number) => {
                    self.observe(ctx.signal_run("r", signal_name(*number), &0).await)
                }
                Node::CounterReaches(wanted) => self.observe(
                    ctx.timeout(seconds(20), ctx.wait_until(|| self.counter.get() >= *wanted))
                        .await,
                ),
                Node::CancelRequested => self.observe(("cancel", ctx.cancel_requested().await)),
                Node::Draw => self.observe((ctx.random_u64(), ctx.forks())),
                Node::SideEffect => {
                    self.observe(ctx.side_effect(|| self.trace.read(Vec::len)).await)
                }
                Node::Patch(number) => self.observe(ctx.patched(&number.to_string())),
                Node::Label(number) => {
                    self.observe(ctx.set_label("label", (*number > 0).then_some("set")))
                }
                Node::Sequence(nodes) => {
                    for node in nodes {
                        self.run(node).await;
                    }
                }
                Node::JoinAll(nodes) => drop(
                    ctx.join_all(nodes.iter().map(|node| self.run(node)).collect::<Vec<_>>()).await,
                ),
                Node::Join(a, b) => self.observe(ctx.join(self.run(a), self.run(b)).await),
                Node::Race(a, b) => self.observe(ctx.race(self.run(a), self.run(b)).await),
                Node::Timeout(limit, node) => {
                    self.observe(ctx.timeout(seconds(*limit), self.run(node)).await)
                }
                Node::Shielded(node) => {
                    Self { ctx: ctx.shielded(), ..self.clone() }.run(node).await
                }
                Node::Child { program, parent_close, awaited } => {
                    let child = ctx
                        .child(PROGRAM, program)
                        .parent_close(*parent_close)
                        .timeout(seconds(30));
                    if *awaited {
                        self.observe(child.await.map(|trace| trace.len()));
                    } else {
                        self.observe(child.start().await.map(|child| child.id().to_owned()));
                    }
                }
            }
        })
    }
}

async fn interpret(ctx: Context, program: Program) -> Flow<Vec<String>> {
    let interpreter =
        Interpreter { trace: ctx.state(Vec::new()), counter: ctx.state(0), ctx: ctx.clone() };
    let (for_query, for_update) = (interpreter.clone(), interpreter.clone());
    ctx.on_query(TRACE, move |()| for_query.trace.get());
    let validator = |by: &u8| if *by == 0 { Err(Failure::new("no change")) } else { Ok(()) };
    ctx.on_update(BUMP, validator, move |by| {
        let interpreter = for_update.clone();
        async move {
            interpreter.run(&Node::Sleep(by.into())).await;
            interpreter.counter.update(|counter| *counter += by);
            Ok(interpreter.counter.get())
        }
    });
    interpreter.run(&program[0]).await;
    if program.len() > 1 {
        ctx.continue_as_new(&&program[1..]).await
    } else {
        Ok(interpreter.trace.get())
    }
}

async fn work(ctx: ActivityContext, work: Work) -> Flow<u32> {
    note(format!(
        "{} {}",
        ctx.idempotency_key(),
        if work.style == Style::AtMostOnce { 1 } else { ctx.attempt() }
    ));
    ctx.publish("working", &ctx.attempt()).await?;
    if work.style == Style::Deferred {
        tokio::spawn({
            let (client, token) = (ctx.client(), ctx.token());
            async move {
                tokio::time::sleep(seconds(work.seconds)).await;
                client.complete_activity(&token, &99).await
            }
        });
        return ctx.complete_later();
    }
    if work.style == Style::Heartbeating {
        ctx.heartbeat(&ctx.attempt()).await?;
    }
    tokio::time::sleep(seconds(work.seconds)).await;
    if ctx.attempt() <= work.failures { Err(Failure::new("failed")) } else { Ok(ctx.attempt()) }
}

pub fn workflows() -> Workflows {
    Workflows::new().workflow(PROGRAM, interpret)
}

pub fn builder() -> Builder {
    Engine::builder()
        .workflows(workflows())
        .activity(WORK, work)
        .queue(Queue::new("narrow").concurrency(1))
        .checkpoint_bytes(2048)
}
