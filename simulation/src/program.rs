//! A workflow that interprets a generated program, which can use every primitive of the engine.

use arbitrary::Unstructured;
use cairnflow_engine::time::seconds;
use cairnflow_engine::{
    Activity, ActivityContext, Builder, Context, Engine, Failure, ParentClose, Query, Queue, Retry,
    Signal, Update, Workflow, Workflows, workflow,
};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::ledger::Witness;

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

/// Any bytes make a program. Once they run out, every choice is the first.
pub fn program(bytes: &mut Unstructured<'_>) -> Program {
    (0..=below(bytes, 2)).map(|_| Node::Sequence(nodes(bytes, 3))).collect()
}

pub fn below(bytes: &mut Unstructured<'_>, bound: u8) -> u8 {
    bytes.int_in_range(0..=bound - 1).unwrap_or(0)
}

fn nodes(bytes: &mut Unstructured<'_>, depth: u8) -> Vec<Node> {
    (0..=below(bytes, 3)).map(|_| node(bytes, depth)).collect()
}

fn node(bytes: &mut Unstructured<'_>, depth: u8) -> Node {
    let kind = below(bytes, if depth == 0 { 21 } else { 42 });
    let mut inner = || Box::new(node(bytes, depth - 1));
    match kind {
        0..=5 => Node::Activity(work_of(bytes)),
        6 => Node::CanceledActivity(work_of(bytes)),
        7..=9 => Node::Sleep(below(bytes, 5).into()),
        10..=12 => Node::Signal(below(bytes, 2)),
        13 => Node::TrySignal(below(bytes, 2)),
        14 => Node::SignalRoot(below(bytes, 2)),
        15 => Node::CounterReaches(1 + below(bytes, 3)),
        16 => Node::Timeout(6, Box::new(Node::CancelRequested)),
        17 => Node::Draw,
        18 => Node::SideEffect,
        19 => Node::Patch(below(bytes, 2)),
        20 => Node::Label(below(bytes, 2)),
        21..=24 => Node::Sequence(nodes(bytes, depth - 1)),
        25..=28 => Node::JoinAll(nodes(bytes, depth - 1)),
        29..=30 => Node::Join(inner(), inner()),
        31..=34 => Node::Race(inner(), inner()),
        35..=36 => Node::Shielded(inner()),
        37..=38 => Node::Timeout(below(bytes, 6).into(), Box::new(node(bytes, depth - 1))),
        _ => Node::Child {
            program: (0..=below(bytes, 2)).map(|_| node(bytes, depth - 1)).collect(),
            parent_close: [ParentClose::Cancel, ParentClose::Terminate, ParentClose::Abandon]
                [usize::from(below(bytes, 3))],
            awaited: below(bytes, 2) == 0,
        },
    }
}

fn work_of(bytes: &mut Unstructured<'_>) -> Work {
    use Style::*;
    let style = [Plain, Plain, AtMostOnce, Queued, Heartbeating, Deferred, Timed]
        [usize::from(below(bytes, 7))];
    Work { seconds: below(bytes, 4).into(), failures: below(bytes, 3).into(), style }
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

async fn interpret(ctx: Context, program: Program) -> Result<Vec<String>, Failure> {
    let interpreter =
        Interpreter { trace: ctx.state(Vec::new()), counter: ctx.state(0), ctx: ctx.clone() };
    let (for_query, for_update) = (interpreter.clone(), interpreter.clone());
    ctx.on_query(TRACE, move |()| for_query.trace.get());
    let validator = |by: &u8| if *by == 0 { Err(Failure::new("no change")) } else { Ok(()) };
    ctx.on_update(BUMP, validator, move |by| {
        let interpreter = for_update.clone();
        async move {
            interpreter.run(&Node::Sleep(by.into())).await;
            interpreter.counter.update(|counter| *counter = counter.wrapping_add(by));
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

async fn work(ctx: ActivityContext, work: Work, witness: Witness) -> Result<u32, Failure> {
    witness.attempt(
        ctx.run_id(),
        &ctx.idempotency_key(),
        ctx.attempt(),
        work.style == Style::AtMostOnce,
    );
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

pub fn builder(witness: &Witness) -> Builder {
    let witness = witness.clone();
    Engine::builder()
        .workflows(workflows())
        .activity(WORK, move |ctx, input| work(ctx, input, witness.clone()))
        .queue(Queue::new("narrow").concurrency(1))
        .checkpoint_bytes(2048)
}
