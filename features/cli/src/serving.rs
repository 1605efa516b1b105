//! `serve` and `console`.

use std::path::Path;
use std::time::Duration;

use cairnflow_engine::client::{Content, Scope, Source, Subscription};
use cairnflow_engine::inspect::{LiveLog, LogReader};
use cairnflow_replay_tool::notices;
use cairnflow_runtime::events::Hook;
use cairnflow_runtime::store::CustomStores;
use cairnflow_runtime::{Access, Listening, RuntimeClient};
use cairnflow_server::{Prometheus, Server};
use futures_util::TryStreamExt;

use crate::Listen;
use crate::assembly::{Assembly, START_OVER_HTTP};
use crate::config::Config;
use crate::problem::{Exit, Result};
use crate::terminal::{interruption, remark};

const GRACE: Duration = Duration::from_secs(10);

impl Listen {
    /// Also checks the address, before anything has been started.
    fn access(&self) -> Result<Access> {
        let access = match std::env::var("CAIRNFLOW_TOKEN").ok().filter(|token| !token.is_empty()) {
            Some(token) => Access::token(token.trim())?,
            None if self.open => Access::open(),
            None => Access::loopback(),
        };
        access.address(&self.addr)?;
        Ok(access)
    }

    async fn start(self, server: Server, access: Access) -> Result<Listening> {
        remark(match () {
            () if access.has_token() => "Clients must send the token.",
            () if access.is_loopback() => {
                "Only this machine may connect; set CAIRNFLOW_TOKEN to let others in."
            }
            () => "Anyone who can reach it may use it.",
        });
        let listening = self
            .allow_host
            .into_iter()
            .fold(server, Server::allow_host)
            .listen(&self.addr, access)
            .await?;
        remark(format_args!("The console and the API are at {}", listening.url()));
        Ok(listening)
    }
}

pub(crate) async fn serve(path: &Path, listen: Listen) -> Result<Exit> {
    let (config, access) = (Config::read(path)?, listen.access()?);
    let assembly = Assembly::of(&config).await?;
    let (prometheus, interrupted) = (Prometheus::install()?, interruption());
    let (runtime, servers) = assembly.open(&config, GRACE, START_OVER_HTTP).await?;
    let events = runtime.engine().subscribe(Scope::All).live_only().skip_deleted().await?;
    let serving = async {
        let _listening =
            listen.start(Server::new(runtime.client()).metrics(prometheus), access).await?;
        tokio::select! {
            () = interrupted => remark("Finishing the calls under way. Open runs go on at the next start."),
            stopped = log_retry_waits(events) => stopped?,
        }
        Result::Ok(Exit::Done)
    };
    let (served, stopped) = (serving.await, runtime.shutdown().await);
    servers.close().await;
    served.and_then(|exit| Ok(stopped.map(|()| exit)?))
}

/// It ends only when the engine does.
async fn log_retry_waits(mut events: Subscription) -> Result<()> {
    while let Some(event) = events.try_next().await? {
        // Nearly all events are of other types, and the search spares them the decoding.
        if let (Source::Run(run), Content::Published { event, .. }) =
            (&event.source, &event.content)
            && event.payload.as_json().contains("retry_scheduled")
            && let Some(Hook::RetryScheduled(retry)) = Hook::from_published(event)
        {
            tracing::warn!(run = %run.run_id, "{}", notices::retry_wait(&retry));
        }
    }
    Ok(())
}

pub(crate) async fn console(folder: &Path, listen: Listen) -> Result<Exit> {
    let (access, log) =
        (listen.access()?, LiveLog::new(LogReader::open(folder)?, cairnflow_runtime::workflows()));
    let (server, interrupted) =
        (Server::new(RuntimeClient::new(log.client(), CustomStores::new())), interruption());
    let _listening = listen.start(server, access).await?;
    interrupted.await;
    Ok(Exit::Done)
}
