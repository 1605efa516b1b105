use cairnflow_testbed::RedisPair;

use crate::support::*;

#[tokio::test]
async fn a_node_and_a_provider_go_on_with_the_new_primary() {
    let mut pair = RedisPair::start().await;
    let connect = async || Redis::connect(&pair.address).await.unwrap();
    let builder = Registry::builder(connect().await).ping_interval(INTERVAL);
    let (_node, client) = listen(builder.call_timeout(Duration::from_secs(2))).await;
    let provider = Provider::builder(client.clone(), connect().await, maths()).name("maths");
    let _provider = provider.start().await.unwrap();
    eventually(async || add(&client).await.ok()).await;

    pair.fail_over().await;
    assert_eq!(eventually(async || add(&client).await.ok()).await, 5);
    client.unregister("maths").await.unwrap();
}
