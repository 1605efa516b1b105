//! `serve` and `console`.

use std::path::Path;
use std::time::Duration;

use cairnflow_engine::client::Scope;
use cairnflow_engine::inspect::{LiveLog, LogReader};
use cairnflow_runtime::store::CustomStores;
use cairnflow_runtime::{Access, Listening, RuntimeClient};
use cairnflow_server::{Prometheus, Server};
use futures_util::TryStreamExt;

use crate::Listen;
use crate::assembly::Assembly;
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
    let (runtime, servers) = assembly.open(&config, GRACE).await?;
    // Nothing is ever published there, so it ends only when the engine does.
    let mut silence =
        runtime.engine().subscribe(Scope::Stream("cairnflow.silence".into())).live_only().await?;
    let serving = async {
        let _listening =
            listen.start(Server::new(runtime.client()).metrics(prometheus), access).await?;
        tokio::select! {
            () = interrupted => remark("Finishing the calls under way. Open runs go on at the next start."),
            stopped = async { while silence.try_next().await?.is_some() {} Ok::<_, cairnflow_engine::Error>(()) } => stopped?,
        }
        Result::Ok(Exit::Done)
    };
    let (served, stopped) = (serving.await, runtime.shutdown().await);
    servers.close().await;
    served.and_then(|exit| Ok(stopped.map(|()| exit)?))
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
