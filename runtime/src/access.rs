//! The one rule of all Cairnflow's servers on where they listen, and whom they let in.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use sha2::{Digest, Sha256};

use crate::error::{Error, Result};

/// Who may use a server. By default it is this machine alone.
///
/// A server listens on `IP:PORT`, `localhost:PORT` or `:PORT`. The last means loopback with loopback
/// access, and else every interface.
#[derive(Clone, Default)]
pub struct Access(Rule);

#[derive(Clone, Default)]
enum Rule {
    #[default]
    Loopback,
    /// The token's hash. Comparing hashes takes a time that says nothing of the token.
    Token([u8; 32]),
    Open,
}

impl Access {
    /// Any process on this machine. The server listens on a loopback address only.
    pub fn loopback() -> Self {
        Self(Rule::Loopback)
    }

    /// Whoever sends this bearer token, on any address.
    pub fn token(token: &str) -> Result<Self> {
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::invalid("token", "it must be visible ASCII, without spaces"));
        }
        Ok(Self(Rule::Token(Sha256::digest(token).into())))
    }

    /// Anyone, on any address. For a server that something else protects.
    pub fn open() -> Self {
        Self(Rule::Open)
    }

    /// Whether only this machine may connect.
    pub fn is_loopback(&self) -> bool {
        matches!(self.0, Rule::Loopback)
    }

    /// Whether a token is needed.
    #[doc(hidden)]
    pub fn has_token(&self) -> bool {
        matches!(self.0, Rule::Token(_))
    }

    /// Lets a request from this peer with this `Authorization` header go on, or says why not.
    #[doc(hidden)]
    pub fn check(
        &self,
        peer: Option<IpAddr>,
        authorization: Option<&str>,
    ) -> Result<(), &'static str> {
        let bearer = authorization.and_then(|header| header.split_once(' '));
        let token = bearer
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map(|it| it.1.trim());
        match (&self.0, peer) {
            (Rule::Open, _) => Ok(()),
            (Rule::Loopback, Some(peer)) if peer.to_canonical().is_loopback() => Ok(()),
            (Rule::Loopback, Some(_)) => Err("only this machine may connect"),
            (Rule::Loopback, None) => {
                Err("the server does not say who connects, so it needs a token")
            }
            (Rule::Token(hash), _) if token.is_some_and(|it| Sha256::digest(it)[..] == *hash) => {
                Ok(())
            }
            (Rule::Token(_), _) => Err("the right bearer token is needed"),
        }
    }

    /// Where to listen.
    #[doc(hidden)]
    pub fn address(&self, text: &str) -> Result<SocketAddr> {
        let invalid = |reason| Error::invalid(format!("address {text:?}"), reason);
        let on =
            |ip: Ipv4Addr, port: &str| Some(SocketAddr::new(IpAddr::V4(ip), port.parse().ok()?));
        let address = match text.trim().split_once(':') {
            Some(("", port)) if !self.is_loopback() => on(Ipv4Addr::UNSPECIFIED, port),
            Some(("" | "localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
            _ => text.trim().parse().ok(),
        };
        match address {
            None => Err(invalid("it is not of the form IP:PORT, localhost:PORT or :PORT")),
            Some(address) if self.is_loopback() && !address.ip().is_loopback() => Err(invalid(
                "other machines could reach it, so it needs a token or an explicit opt-out",
            )),
            Some(address) => Ok(address),
        }
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self.0 {
            Rule::Loopback => "Access::Loopback",
            Rule::Token(_) => "Access::Token",
            Rule::Open => "Access::Open",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_token_or_the_opt_out_goes_past_loopback() {
        let (local, token) = (Access::default(), Access::token("s3cret").unwrap());
        let table = [
            (&local, ":9090", Some("127.0.0.1:9090")),
            (&local, "localhost:1", Some("127.0.0.1:1")),
            (&local, "[::1]:1", Some("[::1]:1")),
            (&local, "0.0.0.0:1", None),
            (&local, "[::]:1", None),
            (&local, "9090", None),
            (&local, ":99999", None),
            (&token, ":9090", Some("0.0.0.0:9090")),
            (&Access::open(), "192.0.2.1:1", Some("192.0.2.1:1")),
        ];
        for (access, text, expected) in table {
            assert_eq!(
                access.address(text).ok().map(|it| it.to_string()).as_deref(),
                expected,
                "{text}"
            );
        }
    }

    #[test]
    fn loopback_access_needs_a_peer_that_is_known_to_be_this_machine() {
        let admits = |peer: &str| Access::loopback().check(peer.parse().ok(), None).is_ok();
        assert_eq!(
            ["::1", "::ffff:127.0.0.1", "192.0.2.1", ""].map(admits),
            [true, true, false, false]
        );
    }

    #[test]
    fn only_the_token_itself_gets_in() {
        let access = Access::token("s3cret").unwrap();
        assert!(access.check(None, Some("bearer s3cret")).is_ok());
        for wrong in
            [None, Some("s3cret"), Some("Bearer "), Some("Bearer s3cre"), Some("Basic s3cret")]
        {
            assert!(access.check(Some(Ipv4Addr::LOCALHOST.into()), wrong).is_err(), "{wrong:?}");
        }
        assert!(Access::token("").is_err() && Access::token("a b").is_err());
    }
}
