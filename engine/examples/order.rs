//! A workflow with an activity, a signal and a timer.
//!
//!     cargo run --example order            # charges, then waits 30 s for the parcel
//!     cargo run --example order -- ship    # tells it that the parcel has left
//!
//! Kill the first command while it waits, then run either: the card is not charged again, and the
//! 30 s do not begin again.

use cairnflow_engine::time::seconds;
use cairnflow_engine::{
    Activity, ActivityContext, Context, Either, Engine, Failure, IdReuse, Retry, Signal, Workflow,
};

const ORDER: Workflow<u32, String> = Workflow::new("order");
const CHARGE: Activity<u32, String> = Activity::new("charge");
const SHIPPED: Signal<String> = Signal::new("shipped");

async fn order(ctx: Context, cents: u32) -> Result<String, Failure> {
    let payment = ctx.activity(CHARGE, &cents).retry(Retry::attempts(5)).await?;
    match ctx.race(ctx.signal(SHIPPED), ctx.sleep(seconds(30))).await {
        Either::First(parcel) => Ok(format!("{payment} shipped as {}", parcel?)),
        Either::Second(timer) => timer.map(|()| format!("{payment} was not shipped in time")),
    }
}

async fn charge(ctx: ActivityContext, cents: u32) -> Result<String, Failure> {
    println!("charging {cents} cents");
    Ok(format!("payment {}", ctx.idempotency_key()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let engine = Engine::builder()
        .workflow(ORDER, order)
        .activity(CHARGE, charge)
        .open(".cairnflow/order")
        .await?;

    // Finds the run if it is open, and otherwise starts one.
    let run = engine.start(ORDER, &1999).id("order-1").id_reuse(IdReuse::IfFinished).await?;
    if std::env::args().any(|argument| argument == "ship") {
        run.signal(SHIPPED, &"parcel 42".to_owned()).await?;
    }
    println!("{}", run.result().await?);
    Ok(engine.shutdown().await?)
}
