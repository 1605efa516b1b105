//! What runs have asked people, and their answers.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use cairnflow_engine::Labels;
use cairnflow_runtime::awaits::{Decision, ExternalResult, PendingAwait, Requester, Resolution};
use cairnflow_runtime::store::RunFilter;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::extract::{JsonText, Paged, Paging, Target};
use super::runs::full_id;
use super::steering::{Done, done};
use super::{App, Listing, Routes};
use crate::error::{Answer, ApiError};

pub(super) fn add(routes: &mut Routes) {
    routes
        .get(
            "/v1/awaits",
            "Lists what runs wait for; the limit counts runs, newest first",
            list_awaits,
        )
        .query::<Whose>()
        .query::<Paging>()
        .returns::<Listing<PendingAwait>>();
    routes
        .post(
            "/v1/runs/{run_id}/awaits/{await_id}",
            "Answers an await; the same answer again succeeds",
            answer_await,
        )
        .body::<Reply>()
        .returns_nothing();
}

#[derive(Deserialize, JsonSchema)]
struct Whose {
    /// Only those of this agent's runs.
    agent_id: Option<String>,
    /// Only those of this session's runs.
    session_id: Option<String>,
}

async fn list_awaits(
    State(app): State<App>,
    Paged(whose, paging): Paged<Whose>,
) -> Answer<Listing<PendingAwait>> {
    let mut filter = RunFilter::new();
    (filter.agent_id, filter.session_id) =
        (whose.agent_id.map(|id| full_id(&app.client, &id).to_owned()), whose.session_id);
    Ok(Json(app.client.awaits(&filter, paging.after.as_deref(), paging.limit()?).await?.into()))
}

/// An answer, whose kind is that of its await.
#[derive(Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
enum Reply {
    Confirmation {
        approved: bool,
        /// Who has decided.
        by: String,
        #[serde(default)]
        labels: Labels,
        #[serde(default)]
        metadata: Map<String, Value>,
    },
    Clarification {
        text: String,
    },
    Questions {
        /// The ids of the chosen options, by the id of their question.
        choices: BTreeMap<String, Vec<String>>,
    },
    ExternalTools {
        /// One for each call.
        results: Vec<CallResult>,
    },
    UnknownOutcome {
        /// Whether the call had its effect.
        happened: bool,
        /// Its result, if it happened and that is known.
        #[serde(default)]
        result: Value,
        /// Who has found out.
        by: String,
        #[serde(default)]
        labels: Labels,
        #[serde(default)]
        metadata: Map<String, Value>,
    },
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CallResult {
    tool_call_id: String,
    #[serde(default)]
    result: Value,
    /// Set if the call failed.
    error: Option<String>,
}

impl Reply {
    fn of(json: JsonText) -> Result<Self, ApiError> {
        /// A tool's result may have any number of values.
        #[derive(Deserialize)]
        struct Results<'a> {
            #[serde(borrow, default)]
            results: Vec<ToolResult<'a>>,
        }
        #[derive(Deserialize)]
        struct ToolResult<'a> {
            #[serde(rename = "tool_call_id")]
            _tool_call_id: IgnoredAny,
            #[serde(borrow)]
            result: Option<&'a RawValue>,
        }
        if json.check_values(&[]).is_err() {
            let results = json.parse::<Results<'_>>()?.results;
            json.check_values(&Vec::from_iter(results.iter().filter_map(|call| call.result)))?;
        }
        json.parse()
    }
}

fn requester(id: String, labels: Labels, metadata: Map<String, Value>) -> Requester {
    let mut requester = Requester::new(id);
    requester.labels = labels;
    requester.metadata = metadata;
    requester
}

async fn answer_await(State(app): State<App>, target: Target, json: JsonText) -> Done {
    let reply = Reply::of(json)?;
    let (run, id) = (app.client.attach(&target.id), &target.name);
    done(match reply {
        Reply::Confirmation { approved, by, labels, metadata } => {
            let by = requester(by, labels, metadata);
            run.provide_confirmation(
                id,
                if approved { Decision::approve(by) } else { Decision::deny(by) },
            )
            .await
        }
        Reply::Clarification { text } => run.provide_clarification(id, text).await,
        Reply::Questions { choices } => {
            let mut pairs = Vec::new();
            for (question, options) in &choices {
                pairs.extend(options.iter().map(|option| (question.as_str(), option.as_str())));
            }
            run.provide_answers(id, &pairs).await
        }
        Reply::ExternalTools { results } => {
            let result_of = |CallResult { tool_call_id, result, error }| match error {
                Some(message) => ExternalResult::error(tool_call_id, message),
                None => ExternalResult::ok(tool_call_id, result),
            };
            run.provide_tool_results(id, results.into_iter().map(result_of).collect()).await
        }
        Reply::UnknownOutcome { happened, result, by, labels, metadata } => {
            let by = requester(by, labels, metadata);
            let resolution = if happened {
                Resolution::happened_with(by, result)
            } else if result.is_null() {
                Resolution::did_not_happen(by)
            } else {
                return Err(ApiError::invalid("a call that did not happen has no `result`"));
            };
            run.provide_resolution(id, resolution).await
        }
    })
}
