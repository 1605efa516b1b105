//! Records and checks logs of the embedded engine.
//!
//! A log is written on a simulated disk and clock, where a crash and a timer cost nothing. It is
//! finished in a real folder.

use std::fs;
use std::path::Path;

use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::inspect::{LogReader, Verdict};
use cairnflow_engine::testing::SimDisk;
use cairnflow_engine::time::{Clock, SystemClock, TokioClock, days, seconds};
use cairnflow_engine::{Timestamp, storage};
use cairnflow_runtime::Runtime;
use cairnflow_runtime::store::CustomStores;

use crate::{App, Code, Expectation, Player, Scenario, catalog, files};

const EXPECTATION: &str = "expectation.json.gz";
/// The crashes after which the recorder's engine blames an activity.
const CRASH_LIMIT: u32 = 3;
/// The text of the event that is damaged before a salvage.
const DOOMED: &str = "this record is lost";

/// What happens to a log at the cut.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Shutdown,
    Crash,
    CrashLoop,
    Import,
    Salvage,
}

/// Records all logs of a release into a new folder.
pub fn record(folder: &Path) {
    files::create_new(folder);
    let open = catalog::embedded().into_iter().filter(Scenario::is_open).collect();
    record_log(&folder.join("closed"), catalog::embedded(), false, Ending::Shutdown);
    record_log(&folder.join("crashed"), open, false, Ending::Crash);
    record_log(&folder.join("governed"), catalog::governed(), true, Ending::Shutdown);
    record_log(&folder.join("crash-loop"), catalog::troubled(), false, Ending::CrashLoop);
    record_log(&folder.join("imported"), catalog::copied(), false, Ending::Import);
    record_log(&folder.join("salvaged"), catalog::copied(), false, Ending::Salvage);
}

fn record_log(folder: &Path, scenarios: Vec<Scenario>, has_policy_engine: bool, ending: Ending) {
    let simulated =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let (disk, mut expectation) =
        simulated.unwrap().block_on(write(scenarios, has_policy_engine, ending));
    let scratch = tempfile::tempdir().unwrap();
    let written = scratch.path().join("written");
    let copy = scratch.path().join("copy");
    dump(&disk, &written);
    let kept = match ending {
        Ending::Import => {
            let log = LogReader::open(&written).unwrap();
            let histories: Vec<_> = log.runs().map(|run| log.history(&run).unwrap()).collect();
            storage::import(&copy, &histories).unwrap();
            &copy
        }
        Ending::Salvage => {
            damage(&written);
            storage::salvage(&written, &copy).unwrap();
            &copy
        }
        _ => &written,
    };
    files::copy_log(kept, &folder.join("log"));
    let (cut, app) = (expectation.cut, App::new(Code::Sound, has_policy_engine));
    on_a_copy(folder, cut, app, async |player| expectation.complete(player).await);
    expectation.save(&folder.join(EXPECTATION));
}

async fn write(
    scenarios: Vec<Scenario>,
    has_policy_engine: bool,
    ending: Ending,
) -> (SimDisk, Expectation) {
    let clock = TokioClock::starting_at(SystemClock.now());
    let open = async |app: &App, disk: &SimDisk| -> Runtime {
        // Small sizes give the log several segments and checkpoints.
        let engine = app.engine().segment_bytes(256 << 10).checkpoint_bytes(256 << 10);
        let engine = engine.clock(clock).crash_limit(CRASH_LIMIT).shutdown_grace(seconds(0));
        app.agents().engine(engine).open_on(disk.clone(), "/log").await.unwrap()
    };
    let app = App::new(Code::Faulty, has_policy_engine);
    let mut disk = SimDisk::new(0);
    let mut runtime = open(&app, &disk).await;
    let player = Player::new(app, runtime.client(), CustomStores::new());
    let mut expectation = Expectation::begin(&player, scenarios, &clock).await;
    if ending == Ending::Salvage {
        for text in [DOOMED, "this one is not"] {
            runtime.engine().publish("notes", "note", text).await.unwrap();
        }
    }
    if ending == Ending::CrashLoop {
        for _ in 0..CRASH_LIMIT {
            disk = disk.kill_process();
            drop(runtime);
            runtime = open(&App::new(Code::Changed, has_policy_engine), &disk).await;
            tokio::time::sleep(seconds(1)).await;
        }
    }
    // A shutdown writes a checkpoint, from which a salvage would learn that no run was harmed.
    if matches!(ending, Ending::Crash | Ending::Salvage) {
        disk = disk.kill_process();
    } else {
        runtime.shutdown().await.unwrap();
    }
    expectation.cut = clock.now();
    (disk, expectation)
}

fn dump(disk: &SimDisk, folder: &Path) {
    fs::create_dir_all(folder.join("segments")).unwrap();
    let segments = disk.list(Path::new("/log/segments")).unwrap();
    for path in segments.iter().map(AsRef::as_ref).chain([Path::new("/log/manifest")]) {
        let file = disk.open(path).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        fs::write(folder.join(path.strip_prefix("/log").unwrap()), bytes).unwrap();
    }
}

fn damage(log: &Path) {
    for file in files::files_under(log) {
        let mut bytes = fs::read(log.join(&file)).unwrap();
        if let Some(at) = bytes.windows(DOOMED.len()).position(|text| text == DOOMED.as_bytes()) {
            bytes[at] ^= 1;
            return fs::write(log.join(file), bytes).unwrap();
        }
    }
    panic!("the log lacks the record to damage");
}

/// Opens a copy of the stored log eight days after the cut, and returns the copy when `work` is done.
fn on_a_copy(
    folder: &Path,
    cut: Timestamp,
    app: App,
    work: impl AsyncFnOnce(&Player),
) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    files::copy_log(&folder.join("log"), copy.path());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let engine = app.engine().clock(TokioClock::starting_at(cut + days(8)));
        let runtime =
            app.agents().engine(engine.shutdown_grace(seconds(0))).open(&copy).await.unwrap();
        work(&Player::new(app, runtime.client(), CustomStores::new())).await;
        runtime.shutdown().await.unwrap();
    });
    copy
}

/// The runs of a log that today's code does not replay.
fn mismatches(log: &Path) -> Vec<String> {
    let workflows = cairnflow_runtime::workflows().merge(App::new(Code::Sound, false).workflows());
    let log = LogReader::open(log).unwrap();
    log.verify().unwrap();
    let mut problems = Vec::new();
    for run in log.runs() {
        match log.replay(&run, &workflows).unwrap() {
            Verdict::Matched { .. } => {}
            Verdict::Mismatched(reason) => problems.push(format!("{}: {reason}", run.run_id)),
            verdict => problems.push(format!("{}: {verdict:?}", run.run_id)),
        }
    }
    problems
}

/// Replays one recorded log, finishes a copy and replays that. It lists all that went wrong.
pub fn check(folder: &Path) -> Vec<String> {
    let mut problems = mismatches(&folder.join("log"));
    if !problems.is_empty() {
        return problems;
    }
    let expectation = expectation(folder);
    let app = App::new(Code::Sound, expectation.has_policy_engine);
    let copy = on_a_copy(folder, expectation.cut, app, async |player| {
        problems = expectation.differences(player).await;
    });
    problems.extend(mismatches(copy.path()));
    problems
}

/// What the release gave for one recorded log.
pub fn expectation(folder: &Path) -> Expectation {
    Expectation::load(&folder.join(EXPECTATION))
}
