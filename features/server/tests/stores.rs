//! The server in front of a worker whose stores or index are in trouble.

use std::sync::{Arc, Mutex};

use cairnflow_runtime::events::HookEvent;
use cairnflow_runtime::store::{CustomStores, Page, RunLog};
use cairnflow_runtime::{Result, async_trait};
use tokio::sync::watch;

use crate::support::*;

/// A run log that takes no event until it is open.
#[derive(Clone)]
struct Gated {
    events: Arc<Mutex<Vec<HookEvent>>>,
    is_open: watch::Receiver<bool>,
}

#[async_trait]
impl RunLog for Gated {
    async fn append(&self, event: &HookEvent) -> Result<()> {
        self.is_open.clone().wait_for(|is_open| *is_open).await.unwrap();
        self.events.lock().unwrap().push(event.clone());
        Ok(())
    }

    async fn list(&self, run_id: &str, _: Option<&str>, _: usize) -> Result<Page<HookEvent>> {
        let events = self.events.lock().unwrap();
        Ok(Page::new(events.iter().filter(|it| it.run_id == run_id).cloned().collect(), None))
    }

    async fn delete(&self, run_id: &str) -> Result<()> {
        self.events.lock().unwrap().retain(|event| event.run_id != run_id);
        Ok(())
    }
}

#[tokio::test]
async fn a_feed_that_lags_does_not_write_back_what_a_remote_client_has_deleted() {
    let (gate, is_open) = watch::channel(false);
    let store = Gated { events: Arc::default(), is_open };
    let stores = || CustomStores::new().run_log(store.clone());
    let runtime = builder().stores(stores()).in_memory().await.unwrap();
    let world = World::of(runtime, |server| server).await;
    let client = Remote::new(world.server.url()).stores(stores()).connect().await.unwrap();
    world.waiting("r").await;
    world.engine().attach("r").terminate("enough").await.unwrap();

    let flushes = cairnflow_engine::client::Scope::Stream("cairnflow.flush".into());
    let mut flushes = world.engine().subscribe(flushes).await.unwrap();
    let mut deletion = std::pin::pin!(client.delete_run("r"));
    tokio::select! {
        deleted = &mut deletion => panic!("it did not wait for the feed: {deleted:?}"),
        _ = flushes.next() => gate.send_replace(true),
    };
    deletion.await.unwrap();
    world.flush().await.unwrap();
    assert_eq!(*store.events.lock().unwrap(), []);
}

#[cfg(unix)]
#[tokio::test]
async fn while_the_index_is_down_health_and_lists_say_so() {
    let folder = tempfile::tempdir().unwrap();
    let (log, volume) = (folder.path().join("log"), folder.path().join("volume"));
    let world = World::of(builder().open(&log).await.unwrap(), |server| server).await;
    drop(world);
    std::fs::remove_dir_all(log.join("index")).unwrap();
    std::os::unix::fs::symlink(&volume, log.join("index")).unwrap();

    let runtime = builder().open(&log).await.unwrap();
    let server = Server::new(runtime.client()).listen(":0", Access::loopback()).await.unwrap();
    let status_of = async |path: &str| {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        client.get(format!("{}{path}", server.url())).send().await.unwrap().status().as_u16()
    };
    assert_eq!(status_of("/v1/runs").await, 503);
    assert_eq!(status_of("/health").await, 503);

    std::fs::create_dir(&volume).unwrap();
    while status_of("/health").await != 200 {}
    assert_eq!(status_of("/v1/runs").await, 200);
}
