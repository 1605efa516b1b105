use std::ops::Deref;
use std::time::Duration;

use super::SimDisk;
use crate::error::{Error, Result};
use crate::inspect::LogReader;
use crate::time::{Clock, TokioClock};
use crate::worker::Stress;
use crate::{Builder, Engine, Timestamp};

/// 2030-01-01T00:00:00Z, a Tuesday.
const ORIGIN: Timestamp = Timestamp::from_millis(1_893_456_000_000);

/// An engine for tests. It keeps its log in memory, repeats exactly from run to run, and skips
/// ahead whenever everything is waiting, so a month's sleep takes no time. Its clock starts at
/// 2030-01-01T00:00:00Z. It dereferences to its [`Engine`].
///
/// It needs tokio's paused clock: enable tokio's `test-util` feature, and write
/// `#[tokio::test(start_paused = true)]`. [`Builder::substitute`] replaces activities.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> cairnflow_engine::Result<()> {
/// use cairnflow_engine::testing::Harness;
/// use cairnflow_engine::{Context, Engine, Workflow, time::days};
/// const NAP: Workflow<(), ()> = Workflow::new("nap");
///
/// let app = || Engine::builder().workflow(NAP, async |ctx: Context, ()| ctx.sleep(days(30)).await);
/// let harness = Harness::open(app()).await?;
/// harness.start(NAP, &()).id("nap").await?;
/// harness.crash(app()).await?.attach("nap").returning::<()>().result().await
/// # }
/// ```
pub struct Harness {
    engine: Engine,
    disk: SimDisk,
    clock: TokioClock,
    stress: Stress,
}

impl Harness {
    /// The folder of the log on [`Harness::disk`].
    pub const FOLDER: &'static str = "/log";

    /// Opens an engine on an empty log.
    pub async fn open(builder: Builder) -> Result<Self> {
        Self::with_stress(builder, Stress::None).await
    }

    /// Like [`Harness::open`], but after every step the workflow is dropped, and is rebuilt from
    /// its history when it is next needed. Code that is not deterministic gets parked.
    pub async fn replaying_every_step(builder: Builder) -> Result<Self> {
        Self::with_stress(builder, Stress::ReplayEveryStep).await
    }

    /// Like [`Harness::open`], but once each step is durable the worker forgets all that it knows
    /// and recovers from the log. Running activities are cut off and run again. Calls and handles
    /// carry on, as those of a client in another process would.
    pub async fn crashing_every_step(builder: Builder) -> Result<Self> {
        Self::with_stress(builder, Stress::CrashEveryStep).await
    }

    async fn with_stress(builder: Builder, stress: Stress) -> Result<Self> {
        if !is_tokio_paused() {
            return Err(Error::invalid(
                "test runtime",
                "the harness needs #[tokio::test(start_paused = true)]",
            ));
        }
        Self::open_on(builder, SimDisk::new(0), TokioClock::starting_at(ORIGIN), stress).await
    }

    async fn open_on(
        builder: Builder,
        disk: SimDisk,
        clock: TokioClock,
        stress: Stress,
    ) -> Result<Self> {
        let engine =
            builder.clock(clock).seed(0).stress(stress).open_on(disk.clone(), Self::FOLDER).await?;
        Ok(Self { engine, disk, clock, stress })
    }

    /// Cuts the power, and opens the log again with the given code. Take new handles afterwards.
    pub async fn crash(self, builder: Builder) -> Result<Self> {
        self.crash_for(Duration::ZERO, builder).await
    }

    /// Like [`Harness::crash`], with the worker down for `downtime`.
    pub async fn crash_for(self, downtime: Duration, builder: Builder) -> Result<Self> {
        let Self { engine, disk, clock, stress } = self;
        let disk = disk.cut_power();
        drop(engine);
        tokio::time::sleep(downtime).await;
        Self::open_on(builder, disk, clock, stress).await
    }

    /// Shuts down in good order, and opens the log again with the given code.
    pub async fn restart(self, builder: Builder) -> Result<Self> {
        let Self { engine, disk, clock, stress } = self;
        engine.shutdown().await?;
        Self::open_on(builder, disk, clock, stress).await
    }

    /// Lets `duration` pass, with all that comes due in it.
    pub async fn advance(&self, duration: Duration) {
        tokio::time::sleep(duration).await;
        self.settle().await;
    }

    /// Returns once everything is waiting, which takes one millisecond of the clock.
    pub async fn settle(&self) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    /// The harness's time.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The disk, to make it fail.
    pub fn disk(&self) -> &SimDisk {
        &self.disk
    }

    /// The log as an outside reader sees it.
    pub fn log(&self) -> Result<LogReader> {
        LogReader::open_on(self.disk.clone(), Self::FOLDER)
    }
}

fn is_tokio_paused() -> bool {
    let (simulated, real) = (tokio::time::Instant::now(), std::time::Instant::now());
    while std::time::Instant::now() == real {
        std::hint::spin_loop();
    }
    tokio::time::Instant::now() == simulated
}

impl Deref for Harness {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl std::fmt::Debug for Harness {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Harness").field("now", &self.now()).finish_non_exhaustive()
    }
}
