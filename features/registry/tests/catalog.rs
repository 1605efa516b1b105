use cairnflow_mongo::Mongo;
use cairnflow_testbed::{service, unique_name};

use crate::support::*;

fn names(found: Result<Vec<ToolsetSummary>, RegistryError>) -> Vec<String> {
    found.unwrap().into_iter().map(|toolset| toolset.name).collect()
}

#[tokio::test]
async fn what_one_node_registers_another_lists_searches_and_unregisters() {
    let world = World::new().await;
    let ((_one, first), (_other, second)) =
        (listen(world.builder()).await, listen(world.builder()).await);
    let described =
        world.provider(&first, maths()).description("Sums, in Zürich").version("v1.2.3-rc.1");
    let _maths = described.tag("exact").tag("free").start().await.unwrap();
    let _abacus = world.provider(&first, maths()).name("abacus").tag("free").start().await.unwrap();

    assert_eq!(names(second.list(&[]).await), ["abacus", "maths"]);
    assert_eq!(names(second.list(&["free", "exact"]).await), ["maths"]);
    for (text, found) in
        [("ZÜRICH", &["maths"][..]), ("BAC", &["abacus"]), ("xac", &["maths"]), (".*", &[])]
    {
        assert_eq!(names(second.search(text).await), found, "{text}");
    }
    let spec = second.get("maths").await.unwrap();
    assert_eq!(
        (spec.summary.tool_count, spec.summary.version.as_deref()),
        (1, Some("v1.2.3-rc.1"))
    );
    assert_eq!(spec.tools[0].description.as_deref(), Some("Adds two numbers."));

    second.unregister("maths").await.unwrap();
    assert!(matches!(first.get("maths").await, Err(RegistryError::NotFound(_))));
    assert!(matches!(first.unregister("maths").await, Err(RegistryError::NotFound(_))));
    assert!(matches!(first.search("").await, Err(RegistryError::Invalid(_))));
}

#[tokio::test]
async fn a_toolset_that_breaks_a_rule_is_refused_and_not_stored() {
    let world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let provider = || world.provider(&client, maths());
    let refused = [
        provider().name(""),
        provider().name("x".repeat(257)),
        provider().version("1.2"),
        provider().description("x".repeat(4097)),
        world.provider(&client, Toolset::new("t.empty")),
        world.provider(&client, maths().map(|tool| tool.confirm("Sure?"))),
    ];
    for builder in refused {
        assert!(matches!(builder.start().await, Err(RegistryError::Invalid(_))));
    }
    assert_eq!(names(client.list(&[]).await), [""; 0]);
}

#[tokio::test]
async fn the_catalog_comes_back_from_memory_or_mongodb_when_redis_has_lost_it() {
    let mongo = Mongo::connect(&service("MONGO"), &unique_name()).await.unwrap();
    for has_mongo in [false, true] {
        let mut world = World::new().await;
        let start = async |world: &World| match has_mongo {
            true => listen(world.builder().store(mongo.catalog("registry"))).await,
            false => listen(world.builder()).await,
        };
        let (mut node, mut client) = start(&world).await;
        world.provider(&client, maths()).start().await.unwrap().shutdown().await;
        world.server.go_down().await;
        assert!(matches!(client.list(&[]).await, Err(RegistryError::Unreachable(_))));
        world.server.come_back().await;
        if has_mongo {
            drop(node);
            world.redis = Redis::connect(&world.server.address).await.unwrap();
            (node, client) = start(&world).await;
        }
        eventually(async || client.get("maths").await.ok()).await;
        assert!(matches!(add(&client).await, Err(RegistryError::Unhealthy(_))));
        node.shutdown().await;
    }
}

#[tokio::test]
async fn only_the_token_gets_in() {
    let world = World::new().await;
    let node =
        world.builder().listen("127.0.0.1:0", Access::token("s3cret").unwrap()).await.unwrap();
    let client = RegistryClient::new([node.address().to_string()]).unwrap();
    for stranger in [client.clone(), client.clone().token("guess").unwrap()] {
        assert!(matches!(stranger.list(&[]).await, Err(RegistryError::Unauthenticated(_))));
    }
    let client = client.token("s3cret").unwrap();
    let _provider = world.provider(&client, maths()).start().await.unwrap();
    assert_eq!(add(&client).await.unwrap(), 5);
}

#[tokio::test]
async fn what_was_registered_after_a_snapshot_outlives_a_restart_from_it() {
    let mut world = World::new().await;
    let (_node, client) = listen(world.builder()).await;
    let register = async |version| {
        world.provider(&client, maths()).version(version).start().await.unwrap().shutdown().await
    };
    register("1.0.0").await;
    cairnflow_redis::redis::cmd("SAVE").exec_async(&mut world.redis.connection()).await.unwrap();
    register("2.0.0").await;
    world.server.go_down().await;
    world.server.come_back().await;
    eventually(async || client.get("maths").await.ok()?.summary.version.filter(|it| it == "2.0.0"))
        .await;
}
