//! What a worker of the first release, or an operator, finds in a history.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::support::*;

#[tokio::test]
async fn an_ordinary_run_asks_for_the_first_version_and_names_its_host() {
    let main = async |ctx: Context, _| ctx.child(CHILD, &Value::Null).await;
    let stage = Stage::new(On::Temporal, app(main).child(async |_, it| Ok(it))).await;
    stage.launch().await.result().await.unwrap();

    let history = history_of(&stage.name).await;
    let all_of = |name: &str| Vec::from_iter(history.iter().filter_map(|event| event.get(name)));
    let start = all_of("workflowExecutionStartedEventAttributes")[0];
    let child = all_of("startChildWorkflowExecutionInitiatedEventAttributes")[0];
    for attributes in [start, child] {
        let data = attributes["header"]["fields"]["cairnflow.version"]["data"].as_str().unwrap();
        assert_eq!(BASE64_STANDARD.decode(data).unwrap(), br#"{"adapter":1,"rules":1}"#);
    }
    assert_eq!(all_of("markerRecordedEventAttributes"), Vec::<&Value>::new());

    let host = gethostname::gethostname().into_string().unwrap();
    let identity = format!("cairnflow-{}@{host}", std::process::id());
    assert_eq!(start["identity"], identity);
    assert_eq!(all_of("workflowTaskCompletedEventAttributes")[0]["identity"], identity);
}

#[tokio::test]
async fn a_retry_asks_for_a_version_that_the_first_release_lacks() {
    let main = async |ctx: Context, _| ctx.activity(CUSTOM, &Value::Null).await;
    let down = async |_, _| Err(Failure::permanent("down"));
    let stage = Stage::new(On::Temporal, app(main).custom(down)).await;
    let run = stage.launch().await;
    outcome_of(&run).await.unwrap_err();
    run.retry().await.unwrap();

    let start = &history_of(&stage.name).await[0]["workflowExecutionStartedEventAttributes"];
    let data = start["header"]["fields"]["cairnflow.version"]["data"].as_str().unwrap();
    assert_eq!(BASE64_STANDARD.decode(data).unwrap(), br#"{"adapter":2,"rules":1}"#);
}
