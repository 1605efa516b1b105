use std::net::SocketAddr;

use crate::support::*;

#[tokio::test]
async fn a_page_of_another_site_cannot_approve_a_tool() {
    for access in [Access::loopback(), Access::open()] {
        let world = World::guarded(builder().in_memory().await.unwrap(), access, |server| {
            server.allow_host("agents.example")
        })
        .await;
        let run = world.waiting("r").await;
        let path = format!("/v1/runs/r/awaits/{}", run.awaits().await.unwrap()[0].request.id());
        let approve = async |headers: &[(&str, &str)]| {
            let request =
                headers.iter().fold(world.posting(&path, approval()), |request, (name, value)| {
                    request.header(*name, *value)
                });
            world.send(request).await.0
        };
        let refused: [&[_]; 6] = [
            &[("origin", "https://other.example")],
            &[("origin", "null")],
            &[("origin", "http://127.0.0.1:1")],
            &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")],
            &[("host", "other.example"), ("origin", "http://other.example")],
            &[("host", "localhost.other.example")],
        ];
        for headers in refused {
            assert_eq!(approve(headers).await, 403, "{headers:?}");
        }
        assert_eq!(run.awaits().await.unwrap().len(), 1);
        let own = world.server.url();
        let accepted: [&[_]; 3] = [
            &[("origin", &*own)],
            &[("host", "[::1]:9")],
            &[("host", "agents.example"), ("origin", "https://agents.example")],
        ];
        for headers in accepted {
            assert_eq!(approve(headers).await, 204, "{headers:?}");
        }
        let page = world.request(Method::GET, "/console/").send().await.unwrap();
        assert!(
            page.headers()["content-security-policy"]
                .to_str()
                .unwrap()
                .contains("frame-ancestors 'none'")
        );
    }
}

#[tokio::test]
async fn with_a_token_only_what_holds_no_data_is_open() {
    let world = World::guarded(
        builder().in_memory().await.unwrap(),
        Access::token("s3cret").unwrap(),
        |server| server,
    )
    .await;
    for (path, methods) in world.get("/v1/openapi.json").await["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let request =
                world.request(method.to_uppercase().parse().unwrap(), path).bearer_auth("guess");
            let is_open = matches!(&**path, "/health" | "/v1/openapi.json");
            assert_eq!(
                world.send(request).await.0,
                if is_open { 200 } else { 401 },
                "{method} {path}"
            );
        }
    }
    assert_eq!(
        world.send(world.request(Method::GET, "/v1/runs").bearer_auth("s3cret")).await.0,
        200
    );
    for (site, status) in [("same-origin", 200), ("cross-site", 403)] {
        let proxied = world
            .request(Method::GET, "/v1/runs")
            .bearer_auth("s3cret")
            .header("origin", "https://agents.example:8443");
        assert_eq!(world.send(proxied.header("sec-fetch-site", site)).await.0, status);
    }
}

#[tokio::test]
async fn without_a_token_it_listens_on_loopback_only() {
    let runtime = builder().in_memory().await.unwrap();
    assert!(
        Server::new(runtime.client())
            .listen(":0", Access::loopback())
            .await
            .unwrap()
            .address()
            .ip()
            .is_loopback()
    );
    let error =
        Server::new(runtime.client()).listen("192.0.2.1:0", Access::loopback()).await.unwrap_err();
    assert!(error.to_string().contains("needs a token"), "{error}");
}

#[tokio::test]
async fn the_routes_can_be_nested_beside_others() {
    let runtime = builder().in_memory().await.unwrap();
    let router = axum::Router::new()
        .nest("/agents", Server::new(runtime.client()).router(Access::loopback()))
        .fallback(async || "mine");
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>())
            .into_future(),
    );
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    for path in ["/agents", "/agents/console"] {
        assert_eq!(
            http.get(format!("{url}{path}")).send().await.unwrap().url().path(),
            "/agents/console/"
        );
    }
    assert_eq!(
        http.get(format!("{url}/other")).send().await.unwrap().text().await.unwrap(),
        "mine"
    );
    Remote::new(url + "/agents/").connect().await.unwrap().create_session("s").await.unwrap();
}
