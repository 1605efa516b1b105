//! The runs whose end `run` has not shown yet. One may end while another command has the log open.

use cairnflow_engine::Client;
use cairnflow_engine::client::Content;

use crate::problem::Result;

/// Its latest event lists them.
const STREAM: &str = "cairnflow.terminal";
const MOST_KEPT: usize = 100;

pub(crate) async fn run_ids(client: &Client) -> Result<Vec<String>> {
    match client.latest(STREAM).await?.map(|event| event.content) {
        Some(Content::Published { event, .. }) => Ok(event.payload.decode()?),
        _ => Ok(Vec::new()),
    }
}

pub(crate) async fn set(client: &Client, run_id: &str, is_unshown: bool) -> Result<()> {
    let others = run_ids(client).await?.into_iter().filter(|known| known != run_id);
    let all = is_unshown.then(|| run_id.to_owned()).into_iter().chain(others).take(MOST_KEPT);
    Ok(client.publish(STREAM, "unshown", &all.collect::<Vec<_>>()).await.map(drop)?)
}
