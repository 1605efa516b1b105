use std::net::{SocketAddr, TcpListener};

use crate::Access;
use crate::error::{Error, Result};

/// A server that is listening. Dropping it ends its streams, and lets other requests finish.
#[must_use = "dropping it stops the server"]
pub struct Listening {
    address: SocketAddr,
    path: &'static str,
    _stop: Box<dyn Send + Sync>,
}

impl Listening {
    /// Binds a socket for HTTP at `path`, which `adopt` hands to the caller's runtime. Dropping
    /// `stop` must stop the server.
    #[doc(hidden)]
    pub fn bind<T>(
        (address, access): (&str, &Access),
        path: &'static str,
        adopt: impl FnOnce(TcpListener) -> std::io::Result<T>,
        stop: impl Send + Sync + 'static,
    ) -> Result<(Self, T)> {
        let address = access.address(address)?;
        let bind = || {
            let socket = TcpListener::bind(address)?;
            socket.set_nonblocking(true)?;
            Ok((
                Self { address: socket.local_addr()?, path, _stop: Box::new(stop) },
                adopt(socket)?,
            ))
        };
        bind().map_err(|error: std::io::Error| {
            Error::invalid(
                format!("address {address}"),
                format_args!("cannot listen there: {error}"),
            )
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The URL for clients, without a slash at its end.
    pub fn url(&self) -> String {
        format!("http://{}{}", self.address, self.path)
    }
}

impl std::fmt::Debug for Listening {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Listening").field(&self.url()).finish()
    }
}
