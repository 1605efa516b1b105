//! One node of the tool registry.

use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;

use cairnflow_mongo::Mongo;
use cairnflow_redis::Redis;
use cairnflow_registry::Registry;
use cairnflow_runtime::Access;
use clap::Parser;

/// Runs one node of the tool registry. Nodes with one name and one Redis form a cluster.
///
/// Secrets come from the environment alone: REDIS_PASSWORD, REGISTRY_TOKEN (which clients must then
/// send) and MONGO_URL (to keep the catalog in MongoDB).
#[derive(Parser)]
#[command(name = "registry", version)]
struct Options {
    /// Where to listen. Without a token or --open, it must be loopback, which is what :PORT then means.
    #[arg(long, env = "REGISTRY_ADDR", default_value = ":9090")]
    addr: String,
    /// The cluster's name.
    #[arg(long, env = "REGISTRY_NAME", default_value = "registry")]
    name: String,
    /// HOST:PORT, or a redis:// URL.
    #[arg(long, env = "REDIS_URL", default_value = "localhost:6379", hide_env_values = true)]
    redis_url: String,
    /// The time between pings, such as 10s or 500ms.
    #[arg(long, env = "PING_INTERVAL", default_value = "10s", value_parser = humantime::parse_duration)]
    ping_interval: Duration,
    /// A toolset is unhealthy after this many intervals, and one more, without a pong.
    #[arg(long, env = "MISSED_PING_THRESHOLD", default_value_t = 3)]
    missed_ping_threshold: u32,
    /// The database, if MONGO_URL is set.
    #[arg(long, env = "MONGO_DATABASE", default_value = "registry")]
    mongo_database: String,
    /// Lets anyone in, on any address, without a token.
    #[arg(long, env = "REGISTRY_OPEN", value_parser = clap::builder::BoolishValueParser::new())]
    open: bool,
}

fn secret(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

#[tokio::main]
async fn main() -> ExitCode {
    cairnflow_runtime::open_files::raise_limit();
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
    match run(Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("registry: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let (access, who) = match secret("REGISTRY_TOKEN") {
        Some(token) => (Access::token(token.trim())?, "Clients must send the token."),
        None if options.open => (Access::open(), "Anyone who can reach it may use it."),
        None => (
            Access::loopback(),
            "It listens on loopback only: set REGISTRY_TOKEN or REGISTRY_OPEN=true to let other machines in.",
        ),
    };
    access.address(&options.addr)?;
    let redis = match secret("REDIS_PASSWORD") {
        Some(password) => Redis::connect_with_password(&options.redis_url, &password).await?,
        None => Redis::connect(&options.redis_url).await?,
    };
    let mut builder = Registry::builder(redis)
        .name(&options.name)
        .ping_interval(options.ping_interval)
        .missed_ping_threshold(options.missed_ping_threshold);
    if let Some(url) = secret("MONGO_URL") {
        builder = builder
            .store(Mongo::connect(&url, &options.mongo_database).await?.catalog(&options.name));
    }
    let stop = stop_signal()?;
    let node = builder.listen(&options.addr, access).await?;
    eprintln!("{who}\nNode {} of {} listens on {}", node.id(), options.name, node.address());
    stop.await;
    eprintln!("Finishing the calls under way.");
    node.shutdown().await;
    Ok(())
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
