//! Settings from the environment. A process has one export and one environment, so each case runs
//! its test again in a process of its own.

use std::io::Read;

use cairnflow_telemetry::{Otlp, TelemetryError};
use cairnflow_testbed::{Reply, StandIn};
use flate2::read::GzDecoder;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use prost::Message;
use tokio::process::Command;

/// Set in the inner process alone.
const COLLECTOR: &str = "CAIRNFLOW_TEST_COLLECTOR";

async fn receiver() -> StandIn {
    StandIn::replying([Reply::pieces("application/x-protobuf", Vec::new())]).await
}

async fn run_again(test: &str, receiver: &StandIn, variables: &[(&str, &str)]) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", &format!("settings::{test}")]);
    command.env(COLLECTOR, &receiver.url).envs(variables.iter().copied());
    let printed = String::from_utf8(command.output().await.unwrap().stdout).unwrap();
    assert!(printed.contains("1 passed"), "{variables:?}: {printed}");
}

#[tokio::test]
async fn gzip_and_headers_from_the_environment_reach_the_collector() {
    if let Ok(url) = std::env::var(COLLECTOR) {
        let otlp = Otlp::builder("tests").endpoint(url).install().unwrap();
        drop(tracing::info_span!("squeezed"));
        return otlp.shutdown().unwrap();
    }
    let receiver = receiver().await;
    let variables = [
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Basic%20YQ==, x-team = a,"),
    ];
    run_again("gzip_and_headers_from_the_environment_reach_the_collector", &receiver, &variables)
        .await;

    let request =
        receiver.received().into_iter().find(|it| it.path_and_query == "/v1/traces").unwrap();
    assert_eq!(request.header("authorization"), Some("Basic YQ=="));
    assert_eq!(request.header("x-team"), Some("a"));
    assert_eq!(request.header("content-encoding"), Some("gzip"));
    let mut body = Vec::new();
    GzDecoder::new(&request.body[..]).read_to_end(&mut body).unwrap();
    let export = ExportTraceServiceRequest::decode(&body[..]).unwrap();
    assert_eq!(export.resource_spans[0].scope_spans[0].spans[0].name, "squeezed");
}

#[tokio::test]
async fn a_malformed_header_in_the_environment_is_an_error_that_quotes_no_secret() {
    if let Ok(url) = std::env::var(COLLECTOR) {
        let error = Otlp::builder("tests").endpoint(url).build().unwrap_err().to_string();
        assert!(error.contains("entry 2 of OTEL_EXPORTER_OTLP_"), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
        return;
    }
    let receiver = receiver().await;
    for variable in [
        ("OTEL_EXPORTER_OTLP_HEADERS", "a=b,authorization: Bearer hunter2"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "a=b,authorization: Basic hunter2=="),
        ("OTEL_EXPORTER_OTLP_TRACES_HEADERS", "a=b,key=hunter2%0A"),
        ("OTEL_EXPORTER_OTLP_METRICS_HEADERS", "a=b,=hunter2"),
    ] {
        let test = "a_malformed_header_in_the_environment_is_an_error_that_quotes_no_secret";
        run_again(test, &receiver, &[variable]).await;
    }
}

#[tokio::test]
async fn a_malformed_header_in_code_is_an_error_that_quotes_no_secret() {
    // The shared export must be the process's first, whatever comes of these.
    crate::collector::collector();
    let receiver = receiver().await;
    for (name, value) in [("authorization: hunter2", "a"), ("authorization", "hunter2\n")] {
        let built = Otlp::builder("tests").endpoint(&receiver.url).header(name, value).build();
        let error = built.unwrap_err();
        assert!(matches!(error, TelemetryError::Invalid(_)), "{error}");
        assert!(!error.to_string().contains("hunter2"), "{error}");
    }
}
