//! Users who may not do everything.

use cairnflow_mongo::Mongo;
use cairnflow_mongo::mongodb::Client;
use cairnflow_mongo::mongodb::bson::doc;
use cairnflow_runtime::store::SessionStore;
use cairnflow_testbed::Server;

#[tokio::test]
async fn a_user_who_may_not_create_indexes_connects_unless_a_write_could_be_doubled() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::mongo_with_users(folder.path()).await;
    let anonymous = format!("mongodb://{}", server.address);
    let address_of = |user: &str| format!("mongodb://{user}:secret@{}", server.address);
    let admin = Client::with_uri_str(&anonymous).await.unwrap().database("admin");
    admin
        .run_command(doc! {"createUser": "root", "pwd": "secret", "roles": ["root"]})
        .await
        .unwrap();
    let admin = Client::with_uri_str(address_of("root")).await.unwrap().database("admin");
    let privilege = doc! {
        "resource": {"db": "d", "collection": ""},
        "actions": ["find", "insert", "update", "remove", "listIndexes"],
    };
    for command in [
        doc! {"createRole": "documents", "privileges": [privilege], "roles": []},
        doc! {"createUser": "writer", "pwd": "secret", "roles": ["documents"]},
        doc! {"createUser": "reader", "pwd": "secret", "roles": [{"role": "read", "db": "d"}]},
    ] {
        admin.run_command(command).await.unwrap();
    }

    let reader = Mongo::connect(&address_of("reader"), "d").await.unwrap();
    let refusal = Mongo::connect(&address_of("writer"), "d").await.unwrap_err().to_string();
    assert!(refusal.contains("unique index") && refusal.contains("sessions"), "{refusal}");
    Mongo::connect(&anonymous, "d").await.unwrap_err();
    Mongo::connect(&address_of("reader"), "another").await.unwrap_err();

    Mongo::connect(&address_of("root"), "d").await.unwrap();
    let writer = Mongo::connect(&address_of("writer"), "d").await.unwrap();
    let session = writer.create("s").await.unwrap();
    assert_eq!(reader.get("s").await.unwrap(), Some(session));
    let refusal = reader.create("other").await.unwrap_err().to_string();
    assert!(refusal.contains("not authorized"), "{refusal}");
    Mongo::connect(&address_of("reader"), "d").await.unwrap();
}
