//! The histories that releases left on Temporal, kept as a development server's database.
//!
//! A server of the test's own is started on a copy. The worker replays each finished run to answer
//! the queries for its events and transcript, and each open one to go on with it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use cairnflow_corpus::{App, Code, Expectation, LONG, Player, QUEUES, catalog, coverage, files};
use cairnflow_engine::time::{Clock, SystemClock, seconds};
use cairnflow_mongo::Mongo;
use cairnflow_runtime::Runtime;
use cairnflow_runtime::store::CustomStores;
use cairnflow_temporal::Temporal;
use cairnflow_testbed::{Server, free_port, installed, service, unique_name};
use tokio::process::Command;

const DATABASE: &str = "server.sqlite.gz";
/// Runs in `governed` have a policy engine, and deliver their events to stores.
const NAMESPACES: [&str; 2] = ["governed", "plain"];
/// A hundred years, so that the server deletes no finished run.
const RETENTION: &str = "876000h";

/// What only Temporal can show, and the waits that it tells of.
const FIRST_RELEASE_TEMPORAL: &str = "
    limit: history_cap
    status: running parked
    parked: panicked broken_rule undecodable unregistered
    wait: activity child
    activity: running retry_at
";

struct DevServer {
    process: Server,
    address: String,
}

impl DevServer {
    async fn start(database: &Path) -> Self {
        let port = free_port().to_string();
        let mut command = Command::new(installed("bin/temporal"));
        command.env("TEMPORAL_VERSION_CHECK_DISABLED", "1");
        command.args(["server", "start-dev", "--headless", "--ip", "127.0.0.1", "--port", &port]);
        command.arg("--db-filename").arg(database);
        // These clear away what looks old, and the database only gets older.
        for scanner in ["taskQueue", "history"] {
            command
                .args(["--dynamic-config-value", &format!("worker.{scanner}ScannerEnabled=false")]);
        }
        let process = Server::start(&mut command, "Server: ").await;
        Self { process, address: format!("127.0.0.1:{port}") }
    }

    async fn create_namespace(&self, namespace: &str) {
        let mut command = Command::new(installed("bin/temporal"));
        command.args(["operator", "namespace", "create", "--address", &self.address]);
        command.args(["--namespace", namespace, "--retention", RETENTION]);
        assert!(command.status().await.unwrap().success());
    }

    async fn stop(mut self) {
        self.process.ask_to_stop();
        self.process.exit().await;
    }

    async fn worker(&self, namespace: &str, code: Code) -> (Runtime, Player) {
        let is_governed = namespace == "governed";
        let app = App::new(code, is_governed);
        let mongo = Mongo::connect(&service("MONGO"), &unique_name()).await.unwrap();
        let stores = if is_governed {
            mongo.stores()
        } else {
            CustomStores::new().sessions(mongo.clone()).prompts(mongo)
        };
        let temporal =
            Temporal::builder(&self.address).namespace(namespace).connect().await.unwrap();
        let mut worker = temporal.worker().workflows(app.workflows()).activities(app.activities());
        for queue in QUEUES {
            worker = worker.queue(queue);
        }
        // A busy machine must not lose attempts, since some scenarios show that.
        let worker = worker.crash_timeout(seconds(40)).shutdown_grace(seconds(0));
        let runtime = app.agents().stores(stores.clone()).launch_on(worker).await.unwrap();
        let player = Player::new(app, runtime.client(), stores);
        (runtime, player)
    }
}

async fn server_on_a_copy(folder: &Path) -> (DevServer, tempfile::TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    let database = scratch.path().join("server.sqlite");
    fs::write(&database, files::read_compressed(&folder.join(DATABASE))).unwrap();
    (DevServer::start(&database).await, scratch)
}

fn expectation(folder: &Path, namespace: &str) -> Expectation {
    Expectation::load(&folder.join(format!("{namespace}.json.gz")))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_released_history_replays_and_finishes_as_it_did_in_its_release() {
    for release in files::releases() {
        let folder = release.join("temporal");
        let (server, _scratch) = server_on_a_copy(&folder).await;
        let mut problems = Vec::new();
        for namespace in NAMESPACES {
            let (runtime, player) = server.worker(namespace, Code::Sound).await;
            problems.extend(expectation(&folder, namespace).differences(&player).await);
            runtime.shutdown().await.unwrap();
        }
        server.process.kill().await;
        assert!(
            problems.is_empty(),
            "{} differences in {folder:?}:\n{}",
            problems.len(),
            problems.join("\n")
        );
    }
}

#[test]
fn the_first_release_left_every_variant_in_its_histories() {
    let folder = files::release("0.1.0").join("temporal");
    let mut found = BTreeSet::new();
    for namespace in NAMESPACES {
        found.extend(coverage::of_runs(&expectation(&folder, namespace)));
    }
    let wanted = [FIRST_RELEASE_TEMPORAL, coverage::FIRST_RELEASE_AGENTS].concat();
    assert_eq!(coverage::missing(&wanted, &found), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it is not a check: scripts/record-corpus runs it"]
async fn record_a_release() {
    let folder = files::recording_target().join("temporal");
    files::create_new(&folder);
    let scratch = tempfile::tempdir().unwrap();
    let database = scratch.path().join("server.sqlite");
    let server = DevServer::start(&database).await;
    for namespace in NAMESPACES {
        server.create_namespace(namespace).await;
    }
    // A running server takes a while to notice new namespaces.
    server.stop().await;
    let server = DevServer::start(&database).await;

    let (mut expectations, mut runtimes) = (Vec::new(), Vec::new());
    // The scenarios with timers are in the second, so the server stops right after them.
    for (namespace, scenarios) in
        NAMESPACES.into_iter().zip([catalog::governed(), catalog::temporal()])
    {
        let (runtime, player) = server.worker(namespace, Code::Faulty).await;
        expectations.push(Expectation::begin(&player, scenarios, &SystemClock).await);
        runtimes.push(runtime);
    }
    // One worker is shut down. The other outlives the server, which takes it for crashed.
    runtimes.remove(0).shutdown().await.unwrap();
    server.stop().await;
    drop(runtimes);
    let cut = SystemClock.now();
    assert_eq!(files::files_under(scratch.path()).len(), 1, "the database has a journal");
    files::write_compressed(&folder.join(DATABASE), &fs::read(&database).unwrap());

    tokio::time::sleep((cut + LONG + seconds(5)).since(SystemClock.now())).await;
    let (server, _scratch) = server_on_a_copy(&folder).await;
    for (namespace, mut expectation) in NAMESPACES.into_iter().zip(expectations) {
        let (runtime, player) = server.worker(namespace, Code::Sound).await;
        expectation.cut = cut;
        expectation.complete(&player).await;
        expectation.save(&folder.join(format!("{namespace}.json.gz")));
        runtime.shutdown().await.unwrap();
    }
}
