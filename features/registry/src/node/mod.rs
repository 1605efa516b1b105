//! One node of a cluster.

mod cluster;
mod gateway;
mod limits;
mod service;
mod upkeep;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_listener::Connection;
use cairnflow_redis::Redis;
use cairnflow_runtime::Access;
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::{Request, Status};
use tonic_health::server::HealthReporter;

use self::cluster::Cluster;
use self::gateway::Gateway;
use self::upkeep::Keeper;
use crate::store::MemoryCatalog;
use crate::wire::pb::registry_server::RegistryServer;
use crate::wire::{DESCRIPTORS, LONGEST_MESSAGE_BYTES, random_id};
use crate::{CatalogStore, RegistryError};

/// For connections to close, once no call is left on them.
const CLOSING_TIME: Duration = Duration::from_secs(2);
const LONGEST_SETTING: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone)]
struct Settings {
    name: String,
    ping_interval: Duration,
    missed_ping_threshold: u32,
    call_timeout: Duration,
    mapping_ttl: Duration,
}

impl Settings {
    fn check(&self) -> Result<(), RegistryError> {
        let is_plain =
            |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
        let times = [self.ping_interval, self.call_timeout, self.mapping_ttl];
        let reason = match () {
            () if self.name.is_empty() || !self.name.chars().all(is_plain) => {
                "the cluster's name must be of letters, digits, `-`, `_` and `.`"
            }
            () if !times
                .iter()
                .all(|time| (Duration::from_millis(1)..=LONGEST_SETTING).contains(time)) =>
            {
                "an interval or a timeout is not between 1 ms and a day"
            }
            () if self.mapping_ttl < self.call_timeout => {
                "the mapping's TTL is shorter than the call timeout"
            }
            () => return Ok(()),
        };
        Err(RegistryError::invalid(reason))
    }

    fn staleness(&self) -> Duration {
        self.ping_interval.saturating_mul(self.missed_ping_threshold.saturating_add(1))
    }
}

/// What a node's service and its tasks share.
struct Node {
    id: String,
    settings: Settings,
    cluster: Cluster,
    store: Box<dyn CatalogStore>,
    /// Held while the store and Redis are changed, so that this node changes both in one order.
    changing: tokio::sync::Mutex<()>,
    gateway: Gateway,
}

/// Sets up a [`Registry`].
#[must_use = "a builder does nothing until it listens"]
pub struct RegistryBuilder {
    redis: Redis,
    settings: Settings,
    store: Box<dyn CatalogStore>,
}

impl RegistryBuilder {
    /// The cluster. Nodes with one name and one Redis are one registry. The default is `registry`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Keeps the catalog in this store, in place of the node's memory.
    pub fn store(self, store: impl CatalogStore) -> Self {
        Self { store: Box::new(store), ..self }
    }

    /// The time between pings. The default is 10 s.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.settings.ping_interval = interval;
        self
    }

    /// A toolset is unhealthy once it has sent no pong for this many intervals and one more. The
    /// default is 3.
    pub fn missed_ping_threshold(mut self, count: u32) -> Self {
        self.settings.missed_ping_threshold = count;
        self
    }

    /// How long a call waits for its result. The default is 30 s.
    pub fn call_timeout(mut self, limit: Duration) -> Self {
        self.settings.call_timeout = limit;
        self
    }

    /// How long Redis remembers which node waits for a call, should that node die. The default is 5
    /// minutes.
    pub fn mapping_ttl(mut self, ttl: Duration) -> Self {
        self.settings.mapping_ttl = ttl;
        self
    }

    /// Joins the cluster, and serves gRPC on this [address](Access).
    pub async fn listen(self, address: &str, access: Access) -> Result<Registry, RegistryError> {
        self.settings.check()?;
        let address = access.address(address)?;
        let cannot_listen =
            |error| RegistryError::unreachable(format_args!("cannot listen on {address}: {error}"));
        let (address, listener) = limits::bind(address).await.map_err(cannot_listen)?;
        let (cluster, Self { settings, store, .. }) =
            (Cluster::new(self.redis.clone(), &self.settings.name), self);
        let node = Arc::new(Node {
            id: random_id()?,
            settings,
            cluster,
            store,
            changing: Default::default(),
            gateway: Gateway::default(),
        });
        let (health, health_service) = tonic_health::server::health_reporter();
        let mut keeper = Keeper::new(node.clone());
        keeper.keep_catalog().await?;

        let limits = limits::Limits::new(access.clone());
        let admit = move |request: Request<()>| -> Result<_, Status> {
            let authorization =
                request.metadata().get("authorization").and_then(|value| value.to_str().ok());
            let peer = request.extensions().get::<Connection>().map(|it| it.peer().ip());
            let checked = access.check(peer, authorization);
            checked
                .map(|()| request)
                .map_err(|reason| RegistryError::Unauthenticated(reason.to_owned()).into_status())
        };
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let service =
            RegistryServer::from_arc(node.clone()).max_decoding_message_size(LONGEST_MESSAGE_BYTES);
        let routes = Routes::new(health_service)
            .add_service(InterceptedService::new(
                reflection().build_v1().map_err(RegistryError::invalid)?,
                admit.clone(),
            ))
            .add_service(InterceptedService::new(
                reflection().build_v1alpha().map_err(RegistryError::invalid)?,
                admit.clone(),
            ))
            .add_service(InterceptedService::new(service, admit));
        let router = Server::builder()
            .max_concurrent_streams(limits::MAX_CALLS_PER_CONNECTION)
            .add_routes(limits.around(routes));
        let incoming = listener.into_stream();
        let (stop, mut tasks, mut server) =
            (CancellationToken::new(), JoinSet::new(), JoinSet::new());
        server.spawn(router.serve_with_incoming_shutdown(incoming, stop.clone().cancelled_owned()));
        tasks.spawn(keeper.run());
        tasks.spawn(node.clone().keep_pinging(health.clone()));
        tasks.spawn(node.clone().receive_results());
        Ok(Registry { node, address, health, _tasks: tasks, server, stop: stop.drop_guard() })
    }
}

impl std::fmt::Debug for RegistryBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RegistryBuilder").field(&self.settings).finish()
    }
}

/// A node that is serving. Dropping it stops it at once.
#[must_use = "dropping it stops the node"]
pub struct Registry {
    node: Arc<Node>,
    address: SocketAddr,
    health: HealthReporter,
    _tasks: JoinSet<()>,
    server: JoinSet<Result<(), tonic::transport::Error>>,
    stop: DropGuard,
}

impl Registry {
    /// Begins setting up a node.
    pub fn builder(redis: Redis) -> RegistryBuilder {
        let settings = Settings {
            name: cluster::DEFAULT_NAME.to_owned(),
            ping_interval: Duration::from_secs(10),
            missed_ping_threshold: 3,
            call_timeout: Duration::from_secs(30),
            mapping_ttl: Duration::from_secs(300),
        };
        RegistryBuilder { redis, settings, store: Box::new(MemoryCatalog::default()) }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its id, with which the ids of its pings begin.
    pub fn id(&self) -> &str {
        &self.node.id
    }

    /// Takes no more calls, and stops once those under way have ended. Until then providers can still
    /// send it their results.
    pub async fn shutdown(mut self) {
        let drained = self.node.gateway.close();
        upkeep::report(&self.health, false).await;
        drained.await;
        drop(self.stop);
        drop(tokio::time::timeout(CLOSING_TIME, self.server.join_next()).await);
    }
}

impl std::fmt::Debug for Registry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Registry").field("address", &self.address).finish_non_exhaustive()
    }
}
