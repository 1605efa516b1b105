//! Credentials from the environment. The test runs itself again with the variables set.

use crate::support::*;

#[tokio::test]
async fn a_key_from_the_environment_goes_to_its_own_server_alone_and_into_no_trace() {
    let Ok(usual) = std::env::var("USUAL_SERVER") else { return run_again().await };
    let (logs, other) = (Logs::capture(), StandIn::replying([Reply::json(400, &json!({}))]).await);
    let models: [Model; 5] = [
        std::sync::Arc::new(OpenAi::builder("m").base_url(format!("{usual}/v2")).build().unwrap()),
        std::sync::Arc::new(Anthropic::from_env("m").unwrap()),
        std::sync::Arc::new(Bedrock::from_env("m").await.unwrap()),
        std::sync::Arc::new(OpenAi::builder("m").base_url(&other.url).build().unwrap()),
        std::sync::Arc::new(Anthropic::builder("m").base_url(&other.url).build().unwrap()),
    ];
    for model in models {
        assert_eq!(model.complete(asking("hi")).await.unwrap_err().http_status, Some(400));
    }
    let sent: Vec<_> =
        other.received().iter().map(|it| it.header("authorization").is_some()).collect();
    assert_eq!(sent, [false, false]);
    assert!(!logs.text().is_empty() && !logs.text().contains(KEY), "{}", logs.text());
}

async fn run_again() {
    let usual = StandIn::replying([Reply::json(400, &json!({}))]).await;
    let mut command = tokio::process::Command::new(std::env::current_exe().unwrap());
    let addresses = ["USUAL_SERVER", "OPENAI_BASE_URL", "ANTHROPIC_BASE_URL", "AWS_ENDPOINT_URL"];
    let keys = ["OPENAI_API_KEY", "ANTHROPIC_AUTH_TOKEN", "AWS_BEARER_TOKEN_BEDROCK"];
    command
        .env_clear()
        .envs(addresses.map(|name| (name, &usual.url)))
        .envs(keys.map(|name| (name, KEY)));
    command.envs([("AWS_REGION", "us-east-1"), ("AWS_EC2_METADATA_DISABLED", "true")]);
    let output = command.arg("environment::").output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    let sent: Vec<_> =
        usual.received().iter().map(|it| it.header("authorization").unwrap().to_owned()).collect();
    assert_eq!(sent, [(); 3].map(|()| format!("Bearer {KEY}")));
}
