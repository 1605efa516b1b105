//! The start of a retry, which has a plan in place of an input.

use std::collections::HashMap;

use cairnflow_engine::Result;

use super::payload::{self, Payload};
use super::protocol::Plan;
use super::version::Version;

const HEADER: &str = "cairnflow.retry";

pub(crate) fn encode(plan: &Plan) -> Payload {
    payload::compressed(payload::of(plan))
}

/// The version keeps off workers that would take the plan for the input, and begin from the top.
pub(crate) fn mark(headers: &mut HashMap<String, Payload>) {
    headers.insert(HEADER.to_owned(), payload::of(&true));
    Version::RETRY.write_to(headers);
}

/// `None` if the start is not that of a retry.
pub(crate) fn plan_in(
    headers: &HashMap<String, Payload>,
    arguments: &[Payload],
) -> Result<Option<Plan>> {
    if !headers.contains_key(HEADER) {
        return Ok(None);
    }
    payload::decode(arguments.first()).map(Some)
}
