use std::sync::Arc;

use cairnflow_temporal::Tls;
use rcgen::{CertifiedKey, KeyPair};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};

use crate::support::*;

fn identity(name: &str) -> CertifiedKey<KeyPair> {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

/// A listener that speaks TLS as `server`, to `client` alone if there is one.
async fn listen(
    server: &CertifiedKey<KeyPair>,
    client: Option<&CertifiedKey<KeyPair>>,
) -> (TcpListener, TlsAcceptor) {
    let provider = Arc::new(tokio_rustls::rustls::crypto::aws_lc_rs::default_provider());
    let verifier = client.map_or_else(WebPkiClientVerifier::no_client_auth, |client| {
        let mut roots = RootCertStore::empty();
        roots.add(client.cert.der().clone()).unwrap();
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap()
    });
    let (chain, key) =
        (vec![server.cert.der().clone()], server.signing_key.serialize_der().try_into().unwrap());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".into()];
    (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(config).into())
}

fn trusting(server: &CertifiedKey<KeyPair>) -> Tls {
    Tls::new().root_certificate(server.cert.pem()).server_name("temporal.test")
}

#[tokio::test]
async fn a_workflow_runs_over_mutual_tls_and_an_unknown_server_is_refused() {
    let (server, client) = (identity("temporal.test"), identity("worker.test"));
    let (listener, acceptor) = listen(&server, Some(&client)).await;
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let handshake = acceptor.accept(socket);
            tokio::spawn(async move {
                let (mut near, mut far) =
                    (handshake.await?, TcpStream::connect(service("TEMPORAL")).await?);
                tokio::io::copy_bidirectional(&mut near, &mut far).await
            });
        }
    });
    let connect = |tls: Tls| {
        let tls = tls.client_identity(client.cert.pem(), client.signing_key.serialize_pem());
        Temporal::builder(&address).task_queue(unique_name()).tls(tls).connect()
    };
    let temporal = connect(trusting(&server)).await.unwrap();
    let worker = app(async |ctx, input| ctx.activity(ECHO, &input).await)
        .worker_of(&temporal)
        .start()
        .await
        .unwrap();
    assert_eq!(worker.start(MAIN, &json!(1)).await.unwrap().result().await.unwrap(), 1);
    let error = connect(trusting(&identity("temporal.test"))).await.unwrap_err();
    assert!(matches!(&error, Error::Unreachable(why) if why.contains("certificate")), "{error}");
}

#[tokio::test]
async fn an_api_key_is_sent_over_tls_and_is_in_no_error() {
    let server = identity("temporal.test");
    let (listener, acceptor) = listen(&server, None).await;
    let builder = Temporal::builder(listener.local_addr().unwrap().to_string())
        .tls(trusting(&server))
        .api_key("s3cret");
    let (sender, authorization) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        let socket = acceptor.accept(listener.accept().await.unwrap().0).await.unwrap();
        let mut connection = h2::server::handshake(socket).await.unwrap();
        let (request, mut respond) = connection.accept().await.unwrap().unwrap();
        sender.send(request.headers()["authorization"].clone()).unwrap();
        let refusal = temporalio_client::tonic::Status::unauthenticated("who is that?");
        respond.send_response(refusal.into_http(), true).unwrap();
        while connection.accept().await.is_some() {}
    });
    let error = builder.clone().connect().await.unwrap_err();
    assert_eq!(authorization.await.unwrap(), "Bearer s3cret");
    assert!(matches!(&error, Error::Invalid { what, .. } if what == "credentials"), "{error}");
    assert!(!format!("{error:?} {builder:?}").contains("s3cret"));
}

#[tokio::test]
async fn a_bad_address_or_namespace_is_named() {
    let table = [
        (Temporal::builder("ftp://localhost"), "address"),
        (Temporal::builder("http://localhost").tls(Tls::new()), "address"),
        (Temporal::builder(service("TEMPORAL")).namespace("nowhere"), "namespace"),
    ];
    for (builder, cause) in table {
        let error = builder.connect().await.unwrap_err();
        assert!(matches!(&error, Error::Invalid { what, .. } if what == cause), "{error}");
    }
}

#[tokio::test]
async fn processes_that_connect_to_a_new_namespace_at_once_add_one_attribute() {
    let address = service("TEMPORAL");
    let name = unique_name();
    temporal_cli(&address, &["operator", "namespace", "create", "-n", &name]).await;
    let connect = async |_| {
        // Temporal's caches learn of a namespace a moment after it has been created.
        for _ in 0..600 {
            if Temporal::builder(&address).namespace(&name).connect().await.is_ok() {
                return;
            }
            tokio::time::sleep(MOMENT * 5).await;
        }
        panic!("it never connected");
    };
    futures_util::future::join_all((0..8).map(connect)).await;
    let described =
        temporal_cli(&address, &["operator", "namespace", "describe", "-n", &name]).await;
    let columns = described["config"]["customSearchAttributeAliases"].as_object().unwrap();
    assert_eq!(columns.len(), 1, "{columns:?}");
}
