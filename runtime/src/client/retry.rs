//! Retrying a failed run.

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{
    self as engine, Filter, Labels, Payload, RETRY_LABEL, RetryObstacle, Status, Subject,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AgentRun, RuntimeClient};
use crate::agent_loop::{AGENT_WORKFLOW, HANDOVER, RunInput};
use crate::error::{Result, unless_deleted};
use crate::names::{
    AGENT_LABEL, AgentRef, BY_OTHER_AGENT, BY_OWN_AGENT, FORK_LABEL, OVERTAKEN_LABEL,
    SESSION_LABEL, STATE_LABEL, tree_label, with_headroom,
};
use crate::worker::{is_turn, lies_before};

const SUFFIX: &str = "-retry-";

/// The run that takes a failed one on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Retried {
    /// Its id.
    pub run_id: String,
    /// False if it was there already.
    pub is_new: bool,
}

fn has_failed(run: &RunInfo) -> bool {
    matches!(run.status, Status::Failed | Status::Terminated)
}

/// It follows from the failed run's, so two people who retry at once start one run.
fn id_of_retry(failed: &RunInfo) -> String {
    if failed.labels.contains_key(RETRY_LABEL)
        && let Some((original, number)) = failed.run_id.rsplit_once(SUFFIX)
        && let Ok(number) = number.parse::<u32>()
    {
        return format!("{original}{SUFFIX}{}", u64::from(number) + 1);
    }
    format!("{}{SUFFIX}1", failed.run_id)
}

impl RuntimeClient {
    /// Retries a failed run of an agent, as [`AgentRun::retry`] does, or of a plain workflow, as
    /// [`RunHandle::retry`](cairnflow_engine::RunHandle::retry) does.
    pub async fn retry(&self, run_id: &str) -> Result<Retried> {
        let run = self.engine.attach(run_id);
        let info = run.describe().await?.info;
        if info.workflow == AGENT_WORKFLOW.name() {
            let retry = self.retry_agent_run(info).await?;
            return Ok(Retried { run_id: retry.id().to_owned(), is_new: retry.is_new() });
        }
        let retry = run.retry().await?;
        Ok(Retried { run_id: retry.id().to_owned(), is_new: retry.is_new() })
    }

    pub(super) async fn retry_agent_run(&self, mut failed: RunInfo) -> Result<AgentRun> {
        let refuse = |run: &RunInfo, obstacle| engine::Error::not_retryable(&run.run_id, obstacle);
        if failed.parent_run_id.is_some() {
            let root = failed.labels.get(&tree_label(0)).map_or("", String::as_str);
            return Err(refuse(&failed, RetryObstacle::is_child(root)).into());
        }
        if !has_failed(&failed) {
            return Err(refuse(&failed, RetryObstacle::not_failed(failed.status)).into());
        }
        while let Some(retry) = self.existing_retry(&failed).await? {
            if !has_failed(&retry) {
                return Ok(self.attach(&retry.run_id));
            }
            failed = retry;
        }

        let mut input = match self.engine.attach_listed(&failed).query(HANDOVER, &()).await {
            Err(
                engine::Error::Finished { .. }
                | engine::Error::NotFound { kind: Subject::Query, .. },
            ) if !failed.labels.contains_key(STATE_LABEL) => {
                return Err(refuse(&failed, RetryObstacle::NeverBegan).into());
            }
            input => input?,
        };
        let limits = with_headroom(self.engine.backend().limits());
        Payload::encode_within(&input, &limits, "what the failed run hands over")?;
        let queue = input.queues.first().cloned();
        let agent = AgentRef { id: input.agent_id.as_str().into(), queue: queue.clone() };
        input.policy = self.policy_for(&agent)?;
        self.require_active(&input.session_id).await?;
        let labels = self.labels_of_retry(&failed, &input).await?;
        if labels.contains_key(OVERTAKEN_LABEL) {
            input.caution.get_or_insert_default().is_overtaken = true;
        }
        self.launch(&input, &id_of_retry(&failed), labels, queue).await
    }

    async fn existing_retry(&self, failed: &RunInfo) -> Result<Option<RunInfo>> {
        let id = id_of_retry(failed);
        let Some(run) = unless_deleted(self.engine.attach(id.as_str()).describe().await)? else {
            return Ok(None);
        };
        // It may retry an earlier run that had the same id.
        let is_of_failed = run.info.labels.get(RETRY_LABEL).is_some_and(|it| failed.run_id == **it)
            && self.is_later(&run.info, failed);
        if !is_of_failed {
            return Err(engine::Error::already_exists(Subject::Run, &id).into());
        }
        Ok(Some(run.info))
    }

    fn is_later(&self, run: &RunInfo, other: &RunInfo) -> bool {
        if self.engine.backend().keeps_log() {
            return lies_before(other, run);
        }
        run.started_at > other.started_at
    }

    /// The retry is the newest run of its session. If turns have followed the failed one, the
    /// session must still go on from those, or it would lose them.
    async fn labels_of_retry(&self, failed: &RunInfo, input: &RunInput) -> Result<Labels> {
        let mut labels = Labels::from([(RETRY_LABEL.to_owned(), failed.run_id.to_string())]);
        for inherited in [FORK_LABEL, OVERTAKEN_LABEL] {
            labels.extend(
                failed.labels.get_key_value(inherited).map(|(k, v)| (k.clone(), v.clone())),
            );
        }
        let of_session = Filter::new().label(SESSION_LABEL, &input.session_id);
        let of_agent = of_session.clone().label(AGENT_LABEL, &input.agent_id);
        let own_id = id_of_retry(failed);
        let searches = [(of_session, false, BY_OTHER_AGENT), (of_agent, true, BY_OWN_AGENT)];
        for (filter, own_agent_only, value) in searches {
            let is_wanted = |run: &RunInfo| {
                is_turn(run, &input.agent_id, own_agent_only) && *run.run_id != *own_id
            };
            let newest = self.engine.backend().newest_runs(&filter, &is_wanted, 1).await?;
            if !newest.first().is_some_and(|newest| self.is_later(newest, failed)) {
                break;
            }
            labels.insert(OVERTAKEN_LABEL.to_owned(), value.to_owned());
        }
        Ok(labels)
    }
}
