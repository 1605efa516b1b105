//! What an `agents.toml` may say. `docs/cli.md` describes each key.

use std::collections::BTreeMap;
use std::time::Duration;

use cairnflow_runtime::model::Effort;
use cairnflow_runtime::policy::OnMissingFields;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};
use toml::Spanned;

pub(crate) type Text = Spanned<String>;
pub(crate) type Named<T> = BTreeMap<Text, T>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub log: Option<Text>,
    pub retention: Option<Span>,
    #[serde(default)]
    pub models: Named<Model>,
    #[serde(default)]
    pub prompts: Named<Prompt>,
    #[serde(default)]
    pub mcp: Named<Mcp>,
    #[serde(default)]
    pub agents: Named<Agent>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Model {
    pub provider: Provider,
    pub model: Text,
    pub base_url: Option<Text>,
    pub api_key: Option<Text>,
    #[serde(default)]
    pub headers: BTreeMap<String, Text>,
    pub region: Option<Text>,
    pub max_tokens: Option<u32>,
    pub context_window: Option<Spanned<u64>>,
    pub temperature: Option<f32>,
    pub thinking: Option<Effort>,
    #[serde(default)]
    pub cache: bool,
    pub tokens_per_minute: Option<u64>,
    #[serde(default, deserialize_with = "json_table")]
    pub extra_fields: Map<String, Value>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Provider {
    Openai,
    Anthropic,
    Bedrock,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Prompt {
    pub template: Option<String>,
    pub file: Option<Text>,
    pub version: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Mcp {
    pub command: Option<Text>,
    #[serde(default)]
    pub args: Vec<Text>,
    #[serde(default)]
    pub env: BTreeMap<String, Text>,
    pub url: Option<Text>,
    pub token: Option<Text>,
    #[serde(default)]
    pub headers: BTreeMap<String, Text>,
    pub timeout: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Agent {
    pub model: Text,
    pub description: Option<String>,
    pub system: Option<String>,
    pub prompt: Option<Text>,
    #[serde(default, deserialize_with = "json_table")]
    pub variables: Map<String, Value>,
    #[serde(default)]
    pub tools: Vec<Text>,
    #[serde(default)]
    pub confirm: Vec<Text>,
    #[serde(default)]
    pub at_most_once: Vec<Text>,
    #[serde(default)]
    pub context: Context,
    pub summary_model: Option<Text>,
    pub summary_prompt: Option<Text>,
    #[serde(default)]
    pub policy: Policy,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Context {
    #[default]
    Summarize,
    Truncate,
    Off,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Policy {
    pub max_tool_calls: Option<u32>,
    pub max_consecutive_failed_tool_calls: Option<u32>,
    pub time_budget: Option<Span>,
    pub finalizer_grace: Option<Span>,
    pub planner_timeout: Option<Span>,
    pub on_missing_fields: Option<OnMissingFields>,
    pub interrupts_allowed: Option<bool>,
    pub max_depth: Option<u32>,
    pub outage_budget: Option<SpanOrZero>,
    pub max_calls_per_response: Option<Spanned<u32>>,
    pub max_identical_turns: Option<u32>,
}

/// The tables that have this key.
pub(crate) fn homes_of(key: &str) -> Vec<&'static str> {
    fn has<T: DeserializeOwned>(key: &str) -> bool {
        let table = toml::Table::from_iter([(key.to_owned(), toml::Value::Boolean(true))]);
        !T::deserialize(table).is_err_and(|error| error.message().starts_with("unknown field"))
    }
    let tables = [
        (has::<Settings>(key), "at the top, before any table"),
        (has::<Model>(key), "in [models.NAME]"),
        (has::<Prompt>(key), "in [prompts.NAME]"),
        (has::<Mcp>(key), "in [mcp.NAME]"),
        (has::<Agent>(key), "in [agents.NAME]"),
        (has::<Policy>(key), "in [agents.NAME.policy]"),
    ];
    tables.into_iter().filter(|(has_it, _)| *has_it).map(|(_, home)| home).collect()
}

/// JSON has no dates, so they become text.
fn json_table<'de, D: Deserializer<'de>>(input: D) -> Result<Map<String, Value>, D::Error> {
    fn of_table(table: toml::Table) -> Map<String, Value> {
        table.into_iter().map(|(key, value)| (key, of_value(value))).collect()
    }
    fn of_value(value: toml::Value) -> Value {
        match value {
            toml::Value::Datetime(time) => time.to_string().into(),
            toml::Value::Array(items) => items.into_iter().map(of_value).collect(),
            toml::Value::Table(table) => of_table(table).into(),
            plain => serde_json::json!(plain),
        }
    }
    toml::Table::deserialize(input).map(of_table)
}

const NOT_A_SPAN: &str = r#"this must be a length of time in quotes, such as "90s", "5m" or "30d""#;

/// A length of time, such as `"90s"`, that is not zero.
#[derive(Clone, Copy)]
pub(crate) struct Span(pub Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let SpanOrZero(span) = SpanOrZero::deserialize(input)?;
        if span.is_zero() {
            return Err(serde::de::Error::custom(NOT_A_SPAN));
        }
        Ok(Self(span))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SpanOrZero(pub Duration);

impl<'de> Deserialize<'de> for SpanOrZero {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let span =
            String::deserialize(input).ok().and_then(|text| humantime::parse_duration(&text).ok());
        span.map(Self).ok_or_else(|| serde::de::Error::custom(NOT_A_SPAN))
    }
}
