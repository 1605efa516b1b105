//! A saga: book a trip step by step, and undo what was done if a step fails or the run is canceled.
//!
//!     cargo run --example saga

use cairnflow_engine::{Activity, ActivityContext, Context, Engine, Failure, Retry, Workflow};

const TRIP: Workflow<Vec<String>, Vec<String>> = Workflow::new("trip");
const BOOK: Activity<String, String> = Activity::new("book");
const UNDO: Activity<String, ()> = Activity::new("undo");

async fn trip(ctx: Context, parts: Vec<String>) -> Result<Vec<String>, Failure> {
    let mut bookings = Vec::new();
    for part in &parts {
        match ctx.activity(BOOK, part).await {
            Ok(booking) => bookings.push(booking),
            Err(failure) => {
                // A request to cancel does not reach a shielded context. If undoing keeps
                // failing, the run is parked for a person to look at, and nothing is forgotten.
                for booking in bookings.iter().rev() {
                    ctx.shielded()
                        .activity(UNDO, booking)
                        .retry(Retry::attempts(10).park_when_exhausted())
                        .await?;
                }
                return Err(failure);
            }
        }
    }
    Ok(bookings)
}

async fn book(_: ActivityContext, part: String) -> Result<String, Failure> {
    if part == "yacht" {
        return Err(Failure::permanent("no yacht is free"));
    }
    println!("booked the {part}");
    Ok(format!("{part} booking"))
}

async fn undo(_: ActivityContext, booking: String) -> Result<(), Failure> {
    println!("undid the {booking}");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let builder = Engine::builder().workflow(TRIP, trip).activity(BOOK, book).activity(UNDO, undo);
    let engine = builder.open(".cairnflow/saga").await?;
    for parts in [["flight", "hotel", "car"], ["flight", "hotel", "yacht"]] {
        match engine.start(TRIP, &parts.map(String::from).to_vec()).await?.result().await {
            Ok(bookings) => println!("the trip has {} bookings\n", bookings.len()),
            Err(error) => println!("the trip is off: {error}"),
        }
    }
    Ok(engine.shutdown().await?)
}
