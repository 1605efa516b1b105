//! Reaching a namespace.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Client, Error, Result};
use temporalio_client::errors::ClientConnectError;
use temporalio_client::{ClientTlsOptions, Connection, ConnectionOptions, TlsOptions, Url};

use crate::client::{Link, error_of};
use crate::worker::WorkerBuilder;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to one namespace of a Temporal service. Clones share it.
#[derive(Clone)]
pub struct Temporal(pub(crate) Link);

impl Temporal {
    /// Begins setting up a connection to `HOST:PORT`, or to an `http://` or `https://` URL.
    pub fn builder(address: impl Into<String>) -> TemporalBuilder {
        TemporalBuilder {
            address: address.into(),
            namespace: "default".to_owned(),
            task_queue: "cairnflow".to_owned(),
            api_key: None,
            tls: None,
        }
    }

    /// A client that starts and steers runs, in a process that need not run any.
    pub fn client(&self) -> Client {
        self.0.client()
    }

    /// Begins setting up a worker. For agents, give it to
    /// [`RuntimeBuilder::launch_on`](cairnflow_runtime::RuntimeBuilder::launch_on).
    pub fn worker(&self) -> WorkerBuilder {
        WorkerBuilder::new(self.0.clone())
    }
}

impl std::fmt::Debug for Temporal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Temporal").field("namespace", &self.0.namespace).finish_non_exhaustive()
    }
}

/// How a connection is encrypted. By default the system's root certificates are trusted.
#[derive(Clone, Default)]
#[must_use = "these settings do nothing until a builder is given them"]
pub struct Tls {
    root_certificate: Option<Vec<u8>>,
    server_name: Option<String>,
    identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl Tls {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts this authority, in PEM, in place of the system's.
    pub fn root_certificate(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { root_certificate: Some(pem.into()), ..self }
    }

    /// The name that the server's certificate must have, if it is not the address's.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    /// Shows the server this certificate. Both are in PEM.
    pub fn client_identity(self, certificate: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }

    fn into_options(self) -> TlsOptions {
        let identity = self.identity.map(|(certificate, key)| {
            ClientTlsOptions::builder().client_cert(certificate).client_private_key(key).build()
        });
        TlsOptions::builder()
            .maybe_server_root_ca_cert(self.root_certificate)
            .maybe_domain(self.server_name)
            .maybe_client_tls_options(identity)
            .build()
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

/// Sets up a connection to [`Temporal`].
#[derive(Clone)]
#[must_use = "a builder does nothing until it connects"]
pub struct TemporalBuilder {
    address: String,
    namespace: String,
    task_queue: String,
    api_key: Option<String>,
    tls: Option<Tls>,
}

impl TemporalBuilder {
    /// The namespace, which must exist. The default is `default`.
    pub fn namespace(self, namespace: impl Into<String>) -> Self {
        Self { namespace: namespace.into(), ..self }
    }

    /// The task queue of runs that name no queue of their own. The default is `cairnflow`.
    pub fn task_queue(self, task_queue: impl Into<String>) -> Self {
        Self { task_queue: task_queue.into(), ..self }
    }

    /// Sends this key with every call. It turns TLS on, unless the address begins with `http://`.
    pub fn api_key(self, key: impl Into<String>) -> Self {
        Self { api_key: Some(key.into().trim().to_owned()), ..self }
    }

    /// Encrypts the connection.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Connects, and adds the search attribute for labels to the namespace if it lacks that.
    pub async fn connect(self) -> Result<Temporal> {
        let url = self.url()?;
        if self.namespace.is_empty() || self.task_queue.is_empty() {
            return Err(Error::invalid("namespace or task queue", "it is empty"));
        }
        if self.api_key.as_ref().is_some_and(|key| !key.bytes().all(|it| it.is_ascii_graphic())) {
            return Err(Error::invalid("API key", "it is not visible ASCII"));
        }
        let tls = (url.scheme() == "https").then(|| self.tls.unwrap_or_default().into_options());
        // Containers all have the same process ids.
        let host = gethostname::gethostname();
        let identity = format!("cairnflow-{}@{}", std::process::id(), host.to_string_lossy());
        let options = ConnectionOptions::new(url)
            .identity(identity.clone())
            .maybe_tls_options(tls)
            .maybe_api_key(self.api_key)
            .connect_timeout(CONNECT_TIMEOUT)
            .build();
        let connection = Connection::connect(options).await.map_err(|error| match error {
            ClientConnectError::SystemInfoCallError(status) => error_of(status, ""),
            other => Error::Unreachable(cairnflow_engine::Failure::from(other).to_string()),
        })?;
        let [namespace, task_queue, identity] =
            [self.namespace, self.task_queue, identity].map(Arc::from);
        let link = Link { connection, namespace, task_queue, identity, visibility: Arc::default() };
        link.prepare_namespace().await?;
        Ok(Temporal(link))
    }

    fn url(&self) -> Result<Url> {
        let is_secure = self.tls.is_some() || self.api_key.is_some();
        let url = match self.address.split_once("://") {
            Some(("http", _)) if self.tls.is_some() => {
                return Err(Error::invalid(
                    "address",
                    "TLS is asked for, but it begins with http://",
                ));
            }
            Some(("http" | "https", _)) => Url::parse(&self.address).ok(),
            Some(_) => None,
            None => {
                Url::parse(&format!("http{}://{}", if is_secure { "s" } else { "" }, self.address))
                    .ok()
            }
        };
        url.ok_or_else(|| {
            Error::invalid("address", "it is not HOST:PORT, or an http:// or https:// URL")
        })
    }
}

impl std::fmt::Debug for TemporalBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TemporalBuilder")
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}
