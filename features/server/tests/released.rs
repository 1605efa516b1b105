//! What users of a release may count on.

use std::collections::BTreeSet;

use cairnflow_corpus::surface;

use crate::support::World;

async fn routes() -> BTreeSet<String> {
    surface::routes(&World::new().await.get("/v1/openapi.json").await)
}

#[tokio::test]
async fn every_released_route_is_still_there() {
    surface::check("routes.txt", &routes().await);
}

#[tokio::test]
#[ignore = "it is not a check: scripts/record-corpus runs it"]
async fn record_a_release() {
    surface::record("routes.txt", &routes().await);
}
