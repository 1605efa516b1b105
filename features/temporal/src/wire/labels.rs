//! A run's labels lie in its memo, and their hashes in a search attribute. Hashes are short enough
//! for all of them to fit, and keep users' text out of Temporal's query language.

use std::collections::HashMap;

use cairnflow_engine::{Filter, Labels, Status};

use super::api::common::v1::{Memo, SearchAttributes};
use super::payload::{self, Payload};

pub(crate) const ATTRIBUTE: &str = "CairnflowLabels";
const MEMO_FIELD: &str = "cairnflow.labels";
/// Sets our runs apart from all else in the namespace.
const EVERY_RUN: &str = "cairnflow";

/// A label's name is never empty, so the workflow can go under that one.
fn keywords<'a>(
    workflow: Option<&'a str>,
    labels: &'a Labels,
) -> impl Iterator<Item = String> + 'a {
    let pairs = labels
        .iter()
        .map(|(name, value)| [name.as_str(), value])
        .chain(workflow.map(|it| ["", it]));
    pairs.map(|pair| format!("{:016x}", super::hash(&pair))).chain([EVERY_RUN.to_owned()])
}

pub(crate) fn search_attributes(workflow: &str, labels: &Labels) -> Option<SearchAttributes> {
    let mut list = payload::of(&keywords(Some(workflow), labels).collect::<Vec<_>>());
    list.metadata.insert("type".to_owned(), b"KeywordList".into());
    Some(SearchAttributes { indexed_fields: [(ATTRIBUTE.to_owned(), list)].into() })
}

pub(crate) fn memo(labels: &Labels) -> HashMap<String, Payload> {
    [(MEMO_FIELD.to_owned(), payload::of(labels))].into()
}

pub(crate) fn of_memo(memo: &Option<Memo>) -> Labels {
    payload::decode(memo.as_ref().and_then(|memo| memo.fields.get(MEMO_FIELD))).unwrap_or_default()
}

/// It admits every run that is listed as running, since that one may be parked or have ended.
pub(crate) fn query(filter: &Filter) -> String {
    let keywords = keywords(filter.workflow.as_deref(), &filter.labels);
    let mut terms: Vec<_> = keywords.map(|keyword| format!("{ATTRIBUTE} = '{keyword}'")).collect();
    terms.extend(filter.started_from.map(|moment| format!("StartTime >= '{moment}'")));
    terms.extend(filter.started_before.map(|moment| format!("StartTime < '{moment}'")));
    let ends = [
        (Status::Completed, "Completed"),
        (Status::Failed, "Failed"),
        (Status::Canceled, "Canceled"),
        (Status::Terminated, "Terminated"),
        (Status::TimedOut, "TimedOut"),
    ];
    let wanted = ends
        .iter()
        .filter(|(status, _)| filter.statuses.is_empty() || filter.statuses.contains(status));
    terms.push(format!(
        "ExecutionStatus IN ('Running'{})",
        wanted.map(|(_, name)| format!(", '{name}'")).collect::<String>()
    ));
    terms.join(" AND ")
}
