//! What a model was sent. A request is rebuilt from the conversation and a short record of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::Timestamp;
use cairnflow_engine::client::{Content, RunInfo};
use cairnflow_engine::history::Published;
use futures_util::TryStreamExt;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::PrefixBreak;
use crate::agent_loop::{AGENT_WORKFLOW, EDITS};
use crate::client::RuntimeClient;
use crate::conversation::{
    Conversation, Digest, Edits, Measure, REQUEST_KIND, RequestRecord, RequestSettings, RunPart,
    Span, drop_bound_thinking, shared_stream,
};
use crate::error::{Error, Result, unless_deleted};
use crate::model::{Message, ToolDefinition};
use crate::worker::{Successor, Viewer, read_part};

/// So many runs are searched for the request before a run's first.
const MAX_RUNS_WITHOUT_REQUEST: usize = 16;

/// One request that a run has sent to a model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RequestSummary {
    /// Which of the run's requests it is, from 1. Each attempt counts; a summary's request does not.
    pub number: usize,
    /// Which planner call of the run made it.
    pub turn: u32,
    /// When.
    #[schemars(with = "u64")]
    pub at: Timestamp,
    /// What it asked of the model.
    pub settings: RequestSettings,
    /// Whether it differs from the last answered request in more than its end.
    pub breaks_prefix: bool,
}

/// What a model was sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SentRequest {
    /// Which request it is.
    #[serde(flatten)]
    pub summary: RequestSummary,
    /// The system prompt.
    pub system: Option<String>,
    /// The tools.
    pub tools: Vec<SentTool>,
    /// The messages after the system prompt.
    pub messages: Vec<Message>,
    /// False if some of it can no longer be had, as when an earlier run has been deleted.
    pub is_exact: bool,
    /// The first change that broke the prefix, if it was broken.
    pub prefix_break: Option<PrefixBreak>,
}

/// A tool, as a model was told of it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SentTool {
    /// Its id.
    pub name: String,
    /// What it is for.
    pub description: String,
    /// The JSON Schema of its arguments.
    pub input_schema: Value,
}

/// A run's part of the conversation, and the records of its requests.
pub(super) struct RecordedRun {
    pub info: RunInfo,
    pub continues: Option<String>,
    pub part: RunPart,
    pub records: Vec<(Timestamp, RequestRecord)>,
    /// Its edits by their count, as far as they are at hand.
    pub edits: BTreeMap<usize, Option<Edits>>,
}

pub(super) fn record_in(event: &Published) -> Option<RequestRecord> {
    (event.kind == REQUEST_KIND).then(|| event.payload.decode().ok())?
}

fn summary_of(number: usize, (at, record): &(Timestamp, RequestRecord)) -> RequestSummary {
    let RequestRecord { turn, breaks_prefix, .. } = *record;
    RequestSummary { number, turn, at: *at, settings: record.settings.clone(), breaks_prefix }
}

impl RuntimeClient {
    /// The requests that a run has sent to models, oldest first. They are those that a planner made
    /// with [`PlanInput::request`](crate::PlanInput::request) and sent through a captured client.
    /// A run of loop version 1 has none.
    pub async fn model_requests(&self, run_id: &str) -> Result<Vec<RequestSummary>> {
        let records = self.records_of(&self.agent_info(run_id).await?).await?;
        Ok(records.iter().zip(1..).map(|(record, number)| summary_of(number, record)).collect())
    }

    /// What a model was sent in one of a run's [requests](RuntimeClient::model_requests).
    pub async fn model_request(&self, run_id: &str, number: usize) -> Result<SentRequest> {
        let info = self.agent_info(run_id).await?;
        let records = self.records_of(&info).await?;
        if !(1..=records.len()).contains(&number) {
            let reason = format!("the run has recorded {} requests", records.len());
            return Err(Error::invalid(format!("request {number}"), reason));
        }
        self.rebuild_request(&self.recorded_run(info, records).await?, number).await
    }

    async fn agent_info(&self, run_id: &str) -> Result<RunInfo> {
        let info = self.engine().attach(run_id).describe().await?.info;
        if info.workflow != AGENT_WORKFLOW.name() {
            return Err(Error::RunNotFound(run_id.to_owned()));
        }
        Ok(info)
    }

    async fn records_of(&self, run: &RunInfo) -> Result<Vec<(Timestamp, RequestRecord)>> {
        let mut events = self.engine().attach_listed(run).subscribe().stored_only().await?;
        let mut records = Vec::new();
        while let Some(event) = events.try_next().await? {
            if let Content::Published { event: published, .. } = &event.content {
                records.extend(record_in(published).map(|record| (event.at, record)));
            }
        }
        Ok(records)
    }

    /// The part is read after the records, so it has all that they refer to.
    async fn recorded_run(
        &self,
        info: RunInfo,
        records: Vec<(Timestamp, RequestRecord)>,
    ) -> Result<RecordedRun> {
        let (part, continues) = read_part(self.engine(), &info).await?;
        Ok(RecordedRun { info, continues, part, records, edits: BTreeMap::new() })
    }

    pub(super) async fn rebuild_request(
        &self,
        run: &RecordedRun,
        number: usize,
    ) -> Result<SentRequest> {
        let (mut request, conversation) = self.rebuild(run, number).await?;
        if request.summary.breaks_prefix {
            let earlier = self.last_answered(run, number, &conversation).await?;
            let found = earlier.filter(|earlier| earlier.is_exact && request.is_exact);
            let found = found.and_then(|earlier| PrefixBreak::between(&earlier, &request));
            request.prefix_break = Some(found.unwrap_or_else(PrefixBreak::unknown));
        }
        Ok(request)
    }

    /// The request that this one was checked against.
    async fn last_answered(
        &self,
        run: &RecordedRun,
        number: usize,
        conversation: &Conversation,
    ) -> Result<Option<SentRequest>> {
        let turn = run.records[number - 1].1.turn;
        if let Some(place) = run.records[..number].iter().rposition(|(_, it)| it.turn < turn) {
            return Ok(Some(self.rebuild(run, place + 1).await?.0));
        }
        for earlier in conversation.earlier.runs.iter().take(MAX_RUNS_WITHOUT_REQUEST) {
            let Some(last) = earlier.part.notes.last_request else { continue };
            let Some(records) = unless_deleted(self.records_of(&earlier.info).await)? else {
                break;
            };
            let Some(place) = records.iter().rposition(|(_, it)| it.digest == last.digest) else {
                break;
            };
            let run = self.recorded_run(earlier.info.clone(), records).await?;
            return Ok(Some(self.rebuild(&run, place + 1).await?.0));
        }
        Ok(None)
    }

    async fn rebuild(
        &self,
        run: &RecordedRun,
        number: usize,
    ) -> Result<(SentRequest, Conversation)> {
        let (_, record) = &run.records[number - 1];
        let conversation = self.conversation_at(run, record).await?;
        let view = conversation.view();
        let mut messages = Vec::new();
        for span in record.spans.as_deref().unwrap_or(&[Span::View(0, view.len())]) {
            match span {
                Span::View(first, count) => {
                    let items = view.iter().skip(*first).take(*count);
                    messages.extend(items.map(|item| item.message.clone().into_owned()));
                }
                Span::Message(message) => messages.push(message.clone()),
            }
        }
        drop(view);
        if record.breaks_prefix {
            drop_bound_thinking(&mut messages);
        }
        let digest = Digest::of_all(messages.iter().map(|it| Measure::of_message(it).digest));

        let system_in = |record: &RequestRecord| (record.system, record.system_copy.clone());
        let system: Option<Message> = self.find_head(run, record, &conversation, system_in).await?;
        let tools_in = |record: &RequestRecord| (record.tools, record.tools_copy.clone());
        let tools = self.find_head(run, record, &conversation, tools_in).await?;
        let as_sent = |ToolDefinition { name, description, input_schema, .. }| SentTool {
            name,
            description,
            input_schema,
        };
        let request = SentRequest {
            summary: summary_of(number, &run.records[number - 1]),
            is_exact: digest == record.digest
                && system.is_some() == record.system.is_some()
                && tools.is_some() == record.tools.is_some(),
            system: system.map(|message| message.text()),
            tools: tools.into_iter().flatten().map(as_sent).collect(),
            messages,
            prefix_break: None,
        };
        Ok((request, conversation))
    }

    async fn conversation_at(
        &self,
        run: &RecordedRun,
        record: &RequestRecord,
    ) -> Result<Conversation> {
        let (message_count, aside_count, edit_count) = record.own;
        let mut own = run.part.clone();
        Arc::make_mut(&mut own.messages).truncate(message_count);
        Arc::make_mut(&mut own.asides).truncate(aside_count);
        let edits = match run.edits.get(&edit_count) {
            Some(edits) => edits.clone(),
            None if edit_count == 0 => None,
            None => self.engine().attach_listed(&run.info).query(EDITS, &edit_count).await?,
        };
        let viewer = Viewer {
            successor: Successor::of(&run.info, run.continues.as_deref(), &own.notes),
            own: &own,
            due: &[],
            edits: edits.as_ref(),
            needs_whole_transcript: false,
            retention: None,
        };
        Ok(self.conversations().load(self.engine(), viewer).await?.conversation)
    }

    /// The system prompt or the tools. `pick` gives a record's digest of them, and its copy.
    async fn find_head<T: DeserializeOwned>(
        &self,
        run: &RecordedRun,
        record: &RequestRecord,
        conversation: &Conversation,
        pick: impl Fn(&RequestRecord) -> (Option<Digest>, Option<T>),
    ) -> Result<Option<T>> {
        let Some(digest) = pick(record).0 else { return Ok(None) };
        let copy_in = |records: &[(Timestamp, RequestRecord)]| {
            let mut picked = records.iter().map(|(_, record)| pick(record));
            picked.find_map(|(known, copy)| copy.filter(|_| known == Some(digest)))
        };
        if let Some(copy) = copy_in(&run.records) {
            return Ok(Some(copy));
        }
        let holder =
            conversation.earlier.runs.iter().find(|it| it.part.notes.copies.contains(&digest));
        if let Some(holder) = holder
            && let Some(records) = unless_deleted(self.records_of(&holder.info).await)?
            && let Some(copy) = copy_in(&records)
        {
            return Ok(Some(copy));
        }
        let shared = match self.engine().latest(&shared_stream(digest)).await {
            Err(cairnflow_engine::Error::Unsupported(_)) => None,
            shared => shared?,
        };
        match shared.map(|event| event.content) {
            Some(Content::Published { event, .. }) => Ok(event.payload.decode().ok()),
            _ => Ok(None),
        }
    }
}
