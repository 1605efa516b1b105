//! A durable workflow engine that runs inside your process and keeps its state in one folder.
//!
//! A *workflow* is an async function whose every step is recorded, so that after a crash it goes on
//! where it stopped. Whatever touches the outside world is an *activity*.
//!
//! ```
//! use cairnflow_engine::{Activity, ActivityContext, Context, Engine, Failure, Workflow};
//!
//! const GREET: Workflow<String, String> = Workflow::new("greet");
//! const LOOK_UP: Activity<String, String> = Activity::new("look_up");
//!
//! async fn greet(ctx: Context, user: String) -> Result<String, Failure> {
//!     let name = ctx.activity(LOOK_UP, &user).await?;
//!     Ok(format!("Hello, {name}!"))
//! }
//!
//! async fn look_up(_: ActivityContext, user: String) -> Result<String, Failure> {
//!     Ok(user.to_uppercase())
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let engine = Engine::builder().workflow(GREET, greet).activity(LOOK_UP, look_up).open(&folder).await?;
//! let run = engine.start(GREET, &"ada".to_owned()).id("greet-ada").await?;
//! assert_eq!(run.result().await?, "Hello, ADA!");
//! engine.shutdown().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Begin with [`Builder`], [`Context`] and [`Client`]. [`testing`] runs workflows with simulated
//! time, [`inspect`] reads a log from another process, and [`storage`] backs one up or repairs it.

pub mod activity;
pub mod client;
pub mod fs;
pub mod history;
pub mod inspect;
#[doc(hidden)]
pub mod retrying;
pub mod storage;
pub mod telemetry;
pub mod testing;
pub mod time;
pub mod workflow;

mod error;
mod failure;
mod index;
mod json;
mod limits;
mod log;
mod names;
mod options;
mod payload;
mod prefetch;
mod random;
mod registry;
mod retry;
mod schedule;
mod small_map;
mod worker;

pub use activity::{Activities, ActivityContext};
pub use client::{Client, Filter, RunHandle};
pub use error::{Error, Result, Subject};
pub use failure::{Failure, FailureKind, Timeout};
pub use history::{Cursor, ParkReason, RetryObstacle, Status};
pub use limits::{LimitExceeded, Limits};
pub use log::TornTail;
pub use names::{Activity, Name, Query, Signal, Update, Workflow};
pub use options::{IdReuse, Labels, ParentClose};
pub use payload::Payload;
pub use retry::Retry;
pub use retrying::RETRY_LABEL;
pub use schedule::{CatchUp, Overlap, SCHEDULE_LABEL, Schedule, Timing};
pub use time::Timestamp;
pub use worker::{Builder, Engine, Queue, Stats};
pub use workflow::{Context, Either, Workflows};
