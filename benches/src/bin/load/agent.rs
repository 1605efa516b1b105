use cairnflow_runtime::{Agent, AgentRef, Failure, Plan, PlanInput, Runtime, Tool};

use crate::measure::{id_prefix, in_lanes, print_peak_rss, timed};
use crate::{Common, Fallible};

const AGENT: AgentRef = AgentRef::new("load.agent");
const FETCH: &str = "load.tools.fetch";
const RESULT_BYTES: usize = 1024;

/// Checks each result, and that the transcript has grown by a call and its result on every turn.
fn plan(input: &PlanInput, turns: u32) -> Result<Plan, Failure> {
    let done = input.turn() - 1;
    let fetched = input.results().first().map(|result| result.decode::<String>()).transpose()?;
    if input.transcript().len() != 1 + 2 * done as usize
        || fetched != (done > 0).then(|| text_for(&input.run().run_id))
    {
        return Err(Failure::permanent(format_args!("turn {} has the wrong input", input.turn())));
    }
    Ok(if done < turns { Plan::call(FETCH, ()) } else { Plan::answer(done.to_string()) })
}

fn text_for(run_id: &str) -> String {
    run_id.to_owned() + &"x".repeat(RESULT_BYTES - run_id.len())
}

pub async fn run(Common { dir, runs }: Common, turns: u32, in_flight: u64) -> Fallible {
    let fetch = Tool::new(FETCH, async |meta, (): ()| Ok(text_for(&meta.run().run_id)));
    let agent =
        Agent::new(AGENT, move |_, input| std::future::ready(plan(&input, turns))).tool(fetch);
    let runtime = Runtime::builder().agent(agent).open(dir).await?;
    let (client, prefix) = (runtime.agent(AGENT), id_prefix());
    runtime.create_session("load").await?;
    let before = runtime.stats().await?;

    let timings = in_lanes(runs, in_flight, move |number| {
        let start = client.start("load", "Go.").id(format!("agent-{prefix}-{number}"));
        timed(async move {
            let outcome = start.await?.result().await?;
            if outcome.text() == Some(&turns.to_string()) {
                Ok(())
            } else {
                Err(format!("run {number} gave {outcome:?}").into())
            }
        })
    });
    let (timings, after) = (timings.await?, runtime.stats().await?);
    runtime.shutdown().await?;

    say!("turns_per_s {:.0}", runs as f64 * f64::from(turns) / timings.total.as_secs_f64());
    say!("log_bytes {}", after.log_bytes - before.log_bytes);
    print_peak_rss()
}
