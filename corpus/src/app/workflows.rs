//! A workflow that runs the script which its input names, and an activity that does likewise.

use cairnflow_engine::time::seconds;
use cairnflow_engine::{
    Activities, Activity, ActivityContext, Context, Either, Failure, FailureKind, IdReuse,
    ParentClose, Retry, Workflow, Workflows,
};
use serde_json::{Value, json};

use super::{App, Code, Gate, Gates, LONG, NEVER, SHORT};

pub(crate) const WORKFLOW: Workflow<String, Value> = Workflow::new("script");
const WORK: Activity<String, Value> = Activity::new("work");

type Outcome = Result<Value, Failure>;

pub(super) fn workflows(code: Code) -> Workflows {
    Workflows::new().workflow(WORKFLOW, move |ctx, script| run(code, ctx, script))
}

pub(super) fn activities(app: &App) -> Activities {
    let gates = app.gates.clone();
    let activities =
        Activities::new().activity(WORK, move |ctx, job| work(gates.clone(), ctx, job));
    if app.code == Code::Sound {
        return activities.activity("late", async |_, (): ()| Ok("here now".to_owned()));
    }
    activities
}

async fn work(gates: Gates, ctx: ActivityContext, job: String) -> Outcome {
    match job.as_str() {
        "quick" => Ok(json!("done")),
        "hold" => {
            gates.pass(ctx.run_id(), Gate::Activity).await;
            Ok(json!("released"))
        }
        "progress" => {
            let earlier = ctx.progress::<String>()?;
            ctx.heartbeat("half").await?;
            gates.pass(ctx.run_id(), Gate::Activity).await;
            Ok(json!({"resumed_from": earlier}))
        }
        "flaky" if ctx.attempt() == 1 => Err(Failure::new("not yet").with_code("busy")),
        "flaky" => Ok(json!("at last")),
        "throttled" if ctx.attempt() == 1 => {
            Err(Failure::new("later").with_retry_after(seconds(1)))
        }
        "throttled" => Ok(json!("at last")),
        "defer" => {
            ctx.publish("token", &ctx.token()).await?;
            ctx.complete_later()
        }
        "panic" => panic!("on purpose"),
        "too deep" => Ok((0..110).fold(json!(0), |inner, _| json!([inner]))),
        kind => {
            let kind: FailureKind = serde_json::from_value(json!(kind))?;
            Err(Failure::of(kind, "on purpose").with_details(&json!({"line": 7})))
        }
    }
}

/// The wording of a failure may change between releases, so only the rest is returned.
fn brief(outcome: Outcome) -> Value {
    outcome.unwrap_or_else(|failure| {
        json!({"kind": failure.kind(), "code": failure.code(), "details": failure.details::<Value>()})
    })
}

async fn run(code: Code, ctx: Context, script: String) -> Outcome {
    let name = script.clone();
    ctx.on_query("script", move |(): ()| name.clone());
    ctx.publish("began", &script)?;
    let (family, name) = script.split_once(' ').unwrap();
    match family {
        "activity" => activity(&ctx, name).await,
        "wait" => wait(&ctx, name).await,
        "child" => child(&ctx, name).await,
        "step" => step(code, &ctx, name).await,
        "fault" => fault(code, &ctx, name).await,
        _ => panic!("there is no script {script:?}"),
    }
}

async fn activity(ctx: &Context, name: &str) -> Outcome {
    let work = |job: &str| ctx.activity(WORK, &job.to_owned());
    let once = |job: &str| work(job).retry(Retry::never());
    let twice = |backoff| Retry::attempts(2).backoff(backoff, 1.0).jitter(0.0);
    Ok(match name {
        "at most once" => brief(work("hold").at_most_once().await),
        "short backoff" => work("flaky").retry(twice(seconds(1))).await?,
        "long backoff" => work("flaky").retry(twice(LONG)).await?,
        "excepted" => brief(work("flaky").retry(Retry::forever().except("busy")).await),
        "exhausted" => work("flaky").retry(Retry::attempts(1).park_when_exhausted()).await?,
        "long deadline" => brief(work("hold").schedule_to_close(LONG).await),
        "timeouts" => {
            let calls = [
                once("hold").timeout(SHORT),
                once("hold").heartbeat_timeout(SHORT),
                once("hold").schedule_to_close(SHORT),
                work("hold").at_most_once().timeout(SHORT),
            ];
            ctx.join_all(calls).await.into_iter().map(brief).collect()
        }
        "queued" | "queued too long" => {
            let in_queue = |job| work(job).queue("single").concurrency_key(ctx.run_id());
            let patience = if name == "queued" { NEVER } else { SHORT };
            let second = in_queue("quick").priority(-1).schedule_to_start(patience);
            let second = async {
                let outcome = brief(second.await);
                ctx.publish("second", &outcome).map(|()| outcome)
            };
            let (first, second) = ctx.join(in_queue("hold"), second).await;
            json!([first?, second?])
        }
        "unserved" => brief(work("quick").queue("unserved").schedule_to_start(SHORT).await),
        "failures" => {
            let jobs = ["application", "panic", "too deep", "invalid", "overloaded"];
            ctx.join_all(jobs.map(once)).await.into_iter().map(brief).collect()
        }
        "dropped" => match ctx.race(work("hold"), ctx.signal::<Value>("go")).await {
            Either::First(outcome) | Either::Second(outcome) => outcome?,
        },
        "compensated" => {
            let outcome = work("hold").cancel_grace(seconds(0)).await;
            ctx.publish("compensating", &())?;
            ctx.shielded().signal::<Value>("go").await?;
            ctx.shielded().activity(WORK, &"quick".to_owned()).await?;
            outcome?
        }
        job => work(job).await?,
    })
}

async fn wait(ctx: &Context, name: &str) -> Outcome {
    match name {
        "short timer" => ctx.sleep(SHORT).await.map(|()| json!("rested")),
        "long timer" => ctx.sleep(LONG).await.map(|()| json!("rested")),
        "signal" => ctx.signal("go").await,
        "signal or timer" => {
            Ok(json!(ctx.timeout(NEVER, ctx.signal::<Value>("go")).await?.transpose()?))
        }
        "mailbox" => {
            Ok(json!([ctx.signal::<Value>("go").await?, ctx.try_signal::<Value>("extra")?]))
        }
        "early signal" => Ok(json!(ctx.try_signal::<Value>("go")?)),
        "update" => {
            let total = ctx.state(0);
            let (for_handler, ctx_of_handler) = (total.clone(), ctx.clone());
            ctx.on_update(
                "add",
                |_: &i32| Ok(()),
                move |amount: i32| {
                    let (total, ctx) = (for_handler.clone(), ctx_of_handler.clone());
                    async move {
                        if amount < 0 {
                            return Err(Failure::permanent("it is negative"));
                        }
                        ctx.activity(WORK, &"hold".to_owned()).await?;
                        total.update(|total| *total += amount);
                        Ok(total.get())
                    }
                },
            );
            ctx.wait_until(|| total.get() > 0).await?;
            ctx.signal::<Value>("go").await?;
            Ok(json!(total.get()))
        }
        _ => panic!("there is no wait {name:?}"),
    }
}

async fn child(ctx: &Context, name: &str) -> Outcome {
    let id = format!("{}/child", ctx.run_id());
    let child = |script: &str| ctx.child(WORKFLOW, &script.to_owned()).id(id.as_str());
    Ok(match name {
        "awaited" => brief(child("wait signal").label("role", "child").await),
        "failing" => brief(child("step fail").await),
        "timed out" => brief(child("wait signal").timeout(SHORT).await),
        "unnamed" => ctx.child(WORKFLOW, &"activity quick".to_owned()).await?,
        "id taken" => {
            child("activity quick").await?;
            brief(child("activity quick").await)
        }
        "id reused" => {
            let failed = brief(child("step fail").await);
            let again = child("activity quick").id_reuse(IdReuse::IfFailed).await?;
            json!([failed, again, child("activity quick").id_reuse(IdReuse::IfFinished).await?])
        }
        "signaled" => {
            let handle = child("wait signal").start().await?;
            ctx.signal_run::<_, &str>(&id, "go", &"from the parent").await?;
            let missing = ctx.signal_run::<_, &str>("nobody", "go", &()).await;
            json!([handle.await?, brief(missing.map(|()| Value::Null))])
        }
        "canceled" => {
            let mut handle = child("wait signal").start().await?;
            ctx.signal::<Value>("go").await?;
            handle.cancel();
            brief(handle.await)
        }
        policy => {
            let policy: ParentClose = serde_json::from_value(json!(policy))?;
            let _handle = child("wait signal").parent_close(policy).start().await?;
            ctx.signal("go").await?
        }
    })
}

async fn step(code: Code, ctx: &Context, name: &str) -> Outcome {
    match name {
        "fail" => Err(Failure::permanent("no").with_code("refused").with_details(&[1, 2])),
        "values" => {
            let effect = ctx.side_effect(|| 7).await?;
            let drawn = json!([ctx.random_u64(), ctx.random_f64(), ctx.random_uuid(), ctx.now()]);
            ctx.set_label("kept", Some("yes"))?;
            ctx.set_label("removed", Some("soon"))?;
            ctx.publish("drawn", &drawn)?;
            ctx.signal::<Value>("go").await?;
            ctx.set_label("removed", None)?;
            Ok(json!([effect, drawn, ctx.random_u64()]))
        }
        "patches" => {
            let from_the_start = ctx.patched("first");
            let added_later = code == Code::Sound && ctx.patched("second");
            ctx.activity(WORK, &"quick".to_owned()).await?;
            ctx.publish("patched", &())?;
            ctx.signal::<Value>("go").await?;
            Ok(json!([from_the_start, added_later]))
        }
        "continue" => {
            ctx.signal::<Value>("next").await?;
            ctx.continue_as_new(&"step continued").await
        }
        "continued" => {
            ctx.publish("continued", &())?;
            Ok(json!([ctx.signal::<Value>("extra").await?, ctx.signal::<Value>("go").await?]))
        }
        _ => panic!("there is no step {name:?}"),
    }
}

async fn fault(code: Code, ctx: &Context, name: &str) -> Outcome {
    let quick = || ctx.activity(WORK, &"quick".to_owned());
    quick().await?;
    match name {
        "panic" if code == Code::Faulty => panic!("on purpose"),
        "not durable" if code != Code::Sound => std::future::pending().await,
        "undecodable" if code != Code::Sound => {
            _ = ctx.activity::<_, u32>("work", &"quick").await?
        }
        "undecodable" => _ = quick().await?,
        "unregistered" => _ = ctx.activity::<_, String>("late", &()).await?,
        "mismatch" if code == Code::Changed => ctx.sleep(SHORT).await?,
        _ => {}
    }
    ctx.publish("sound", &())?;
    ctx.signal("go").await
}
