//! Asking a run for its part of the conversation, a page at a time.

use cairnflow_engine::Client;
use cairnflow_engine::client::RunInfo;

use crate::agent_loop::{PartReader, RESULTS, TRANSCRIPT};
use crate::conversation::RunPart;
use crate::error::Result;
use crate::tool::ToolResult;

fn page_bytes(client: &Client) -> u64 {
    client.backend().limits().most_payload_bytes() / 2
}

/// A run's own part, and the run that it follows.
pub(crate) async fn read_part(client: &Client, run: &RunInfo) -> Result<(RunPart, Option<String>)> {
    let mut reader = PartReader::default();
    while let Some(from) = reader.next_page() {
        reader.add(client.attach_listed(run).query(TRANSCRIPT, &(from, page_bytes(client))).await?);
    }
    Ok(reader.finish())
}

/// The results of a run's first `count` calls.
pub(super) async fn read_results(
    client: &Client,
    run: &RunInfo,
    count: usize,
) -> Result<Vec<ToolResult>> {
    let mut results = Vec::new();
    while results.len() < count {
        let request = (results.len(), page_bytes(client));
        let page = client.attach_listed(run).query(RESULTS, &request).await?;
        if page.is_empty() {
            break;
        }
        results.extend(page);
    }
    results.truncate(count);
    Ok(results)
}
