//! Looking up an activity's idempotency key, which names the execution that first called it.

use cairnflow_engine::Result;
use cairnflow_engine::client::RunRef;
use cairnflow_engine::history::OpId;

use super::Link;
use crate::wire::protocol::Inheritance;
use crate::wire::{self, payload, retry};

impl Link {
    pub(super) async fn key_of(&self, run: &RunRef, op: OpId) -> Result<String> {
        let mut execution = self.find(run).await?.execution;
        loop {
            let start = self.start_of(&execution).await?;
            let headers = start.header.unwrap_or_default().fields;
            let arguments = start.input.unwrap_or_default().payloads;
            if let Some(plan) = retry::plan_in(&headers, &arguments)? {
                let is_ours = plan.beginning().is_none_or(|beginning| beginning.first_op <= op);
                let Some(scope) = plan.inherited.key_scope else { break };
                execution.run_id = scope;
                // Retention may have taken the failed execution, so read it only if need be.
                if is_ours {
                    break;
                }
                continue;
            }
            if start.continued_execution_run_id.is_empty() {
                break;
            }
            let inherited: Option<Inheritance> = payload::decode(arguments.get(1))?;
            if inherited.is_none_or(|inherited| inherited.first_op <= op) {
                break;
            }
            execution.run_id = start.continued_execution_run_id;
        }
        Ok(wire::idempotency_key(&execution.run_id, &op.to_string()))
    }
}
