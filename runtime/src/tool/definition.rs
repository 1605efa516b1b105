use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Failure, Retry};
use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Execution, ToolCallMeta};
use crate::names::AgentRef;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) type Executor =
    dyn Fn(ToolCallMeta, Value) -> BoxFuture<'static, Result<Value, Failure>> + Send + Sync;

pub(crate) type Check = dyn Fn(ToolCallMeta, Value) -> BoxFuture<'static, Result<Finding<Value>, Failure>>
    + Send
    + Sync;

/// What a tool's [check](Tool::check_outcome) has found out about a call that was cut off.
#[derive(Debug, Clone, PartialEq, Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Finding<T> {
    /// The call had its effect, and this is its result.
    Happened(T),
    /// The call had no effect, and never will.
    DidNotHappen,
    /// The check cannot tell, so a person is asked.
    Unknown,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Native(Arc<Executor>),
    Agent { agent: AgentRef, message: String },
    External,
}

/// Something that an agent can do. Its id has the form `service.toolset.tool`.
///
/// Templates are [minijinja](https://docs.rs/minijinja), with `json`, `quote` and `truncate`. They
/// see the arguments' fields by name and all of them as `payload`, and are checked when the runtime
/// is built.
///
/// ```
/// use cairnflow_runtime::Tool;
///
/// /// Refunds an order.
/// #[derive(serde::Deserialize, schemars::JsonSchema)]
/// struct Refund {
///     cents: u32,
/// }
///
/// let refund = Tool::new("orders.admin.refund", async |_, refund: Refund| Ok(refund.cents))
///     .confirm("Refund {{ cents }} cents?")
///     .at_most_once();
/// ```
#[derive(Clone)]
#[must_use = "a tool does nothing until it is given to an agent"]
pub struct Tool {
    pub(super) id: String,
    pub(super) description: Option<String>,
    pub(super) tags: Vec<String>,
    pub(super) input_schema: Value,
    pub(super) output_schema: Value,
    pub(super) checks_output: bool,
    pub(super) example: Option<Value>,
    /// What the schema cannot say, the argument type's own decoder may still refuse.
    pub(super) check_input: fn(&Value) -> Result<(), String>,
    pub(super) kind: Kind,
    pub(super) execution: Execution,
    pub(super) check_outcome: Option<Arc<Check>>,
    pub(super) confirmation: Option<Confirmation>,
    pub(super) call_hint: Option<String>,
    pub(super) result_hint: Option<String>,
}

fn schema_of<T: JsonSchema>(settings: SchemaSettings) -> Value {
    let settings =
        settings.with(|settings| (settings.inline_subschemas, settings.meta_schema) = (true, None));
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

/// `()` takes the empty object that models send for a tool without arguments.
fn decode<I: DeserializeOwned>(payload: &Value) -> Result<I, String> {
    let as_unit = (size_of::<I>() == 0).then(|| I::deserialize(Value::Null).ok()).flatten();
    as_unit.map_or_else(|| I::deserialize(payload).map_err(|error| error.to_string()), Ok)
}

impl Tool {
    /// A tool that runs `function`. Its schemas come from the two types, and its description from
    /// the doc comment of the argument type, which is a struct or `()`.
    ///
    /// A field with `#[serde(default)]` gets its default only when it is absent, never in place of
    /// an explicit `0`, `false` or `""`. Its type must be `Serialize` for the default to be in the
    /// schema. Otherwise the function still gets it, but templates and events see the field as absent.
    pub fn new<I, O, F>(
        id: impl Into<String>,
        function: impl Fn(ToolCallMeta, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + JsonSchema + Send + 'static,
        O: Serialize + JsonSchema + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        let function = Arc::new(function);
        let executor = move |meta, payload: Value| -> BoxFuture<'static, _> {
            let function = function.clone();
            Box::pin(async move {
                let output = function(meta, decode(&payload).map_err(Failure::permanent)?).await?;
                serde_json::to_value(output).map_err(Failure::permanent)
            })
        };
        Self::typed::<I, O>(id.into(), Kind::Native(Arc::new(executor)))
    }

    /// A tool whose arguments are described by a JSON Schema that is known only at run time.
    pub fn dynamic<F>(
        id: impl Into<String>,
        input_schema: Value,
        function: impl Fn(ToolCallMeta, Value) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Value, Failure>> + Send + 'static,
    {
        Self { input_schema, ..Self::new(id, function) }
    }

    /// A tool that runs another agent as a child run. The `message` template gives the child's
    /// first user message, and the child's final answer is the result.
    pub fn agent<I: DeserializeOwned + JsonSchema>(
        id: impl Into<String>,
        agent: impl Into<AgentRef>,
        message: impl Into<String>,
    ) -> Self {
        Self::typed::<I, String>(
            id.into(),
            Kind::Agent { agent: agent.into(), message: message.into() },
        )
    }

    /// A tool that someone else runs, such as a browser. A call waits until
    /// [`AgentRun::provide_tool_results`](crate::AgentRun::provide_tool_results) gives its result.
    pub fn external<I: DeserializeOwned + JsonSchema>(id: impl Into<String>) -> Self {
        Self::typed::<I, Value>(id.into(), Kind::External)
    }

    fn typed<I: DeserializeOwned + JsonSchema, O: JsonSchema>(id: String, kind: Kind) -> Self {
        let mut input_schema = schema_of::<I>(SchemaSettings::draft2020_12().for_deserialize());
        if input_schema["type"] == "null" {
            input_schema = json!({"type": "object", "properties": {}});
        }
        Self {
            id,
            description: None,
            tags: Vec::new(),
            input_schema,
            output_schema: schema_of::<O>(SchemaSettings::draft2020_12().for_serialize()),
            checks_output: false,
            example: None,
            check_input: |payload| decode::<I>(payload).map(drop),
            kind,
            execution: Execution::default(),
            check_outcome: None,
            confirmation: None,
            call_hint: None,
            result_hint: None,
        }
    }

    /// Tells the model what the tool is for.
    pub fn description(self, description: impl Into<String>) -> Self {
        Self { description: Some(description.into()), ..self }
    }

    /// Replaces the JSON Schema of its results, for a [dynamic](Tool::dynamic) tool. A result that
    /// does not fit it is an error.
    pub fn output_schema(self, schema: Value) -> Self {
        Self { output_schema: schema, checks_output: true, ..self }
    }

    /// Adds a tag for policies and filters to match.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    /// Valid arguments, which go back to a model that sent bad ones.
    pub fn example(self, payload: Value) -> Self {
        Self { example: Some(payload), ..self }
    }

    /// Runs each call only after a person has approved it. Text is taken as the prompt's template.
    pub fn confirm(self, confirmation: impl Into<Confirmation>) -> Self {
        Self { confirmation: Some(confirmation.into()), ..self }
    }

    /// A template for what to show while a call runs.
    pub fn call_hint(self, template: impl Into<String>) -> Self {
        Self { call_hint: Some(template.into()), ..self }
    }

    /// A template for a one-line preview of a result. It sees the result's fields by name, and the
    /// whole as `result`.
    pub fn result_hint(self, template: impl Into<String>) -> Self {
        Self { result_hint: Some(template.into()), ..self }
    }

    /// Fails an attempt that takes longer. The default is 2 minutes; an agent has no limit but its
    /// own policy.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.execution.timeout = Some(limit);
        self
    }

    /// Retries a failed call before the planner hears of it. By default there is one attempt.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.execution.retry = Some(retry);
        self
    }

    /// Never begins a call twice. If a crash, a timeout or a panic cuts one off, the run waits until
    /// the tool's [check](Tool::check_outcome) or a person has said whether it had its effect.
    pub fn at_most_once(mut self) -> Self {
        self.execution.at_most_once = true;
        self
    }

    /// Makes the tool [at most once](Tool::at_most_once), with a function that finds out what became
    /// of a call that was cut off. It gets that call's arguments and idempotency key, and must change
    /// nothing. If it fails three times or cannot tell, a person is asked.
    ///
    /// ```
    /// # async fn find_payment(_key: &str) -> Result<Option<String>, cairnflow_runtime::Failure> { Ok(None) }
    /// use cairnflow_runtime::{Finding, Tool, ToolCallMeta};
    ///
    /// let pay = Tool::new("shop.bank.pay", async |_, (): ()| Ok("receipt-1".to_owned()))
    ///     .check_outcome(async |meta: ToolCallMeta, (): ()| {
    ///         let receipt = find_payment(&meta.idempotency_key()).await?;
    ///         Ok(receipt.map_or(Finding::DidNotHappen, Finding::Happened))
    ///     });
    /// ```
    pub fn check_outcome<I, O, F>(
        self,
        function: impl Fn(ToolCallMeta, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + 'static,
        F: Future<Output = Result<Finding<O>, Failure>> + Send + 'static,
    {
        let function = Arc::new(function);
        let check = move |meta, payload: Value| -> BoxFuture<'static, _> {
            let function = function.clone();
            Box::pin(async move {
                let finding = function(meta, decode(&payload).map_err(Failure::permanent)?).await?;
                Ok(match finding {
                    Finding::Happened(output) => {
                        Finding::Happened(serde_json::to_value(output).map_err(Failure::permanent)?)
                    }
                    Finding::DidNotHappen => Finding::DidNotHappen,
                    Finding::Unknown => Finding::Unknown,
                })
            })
        };
        Self { check_outcome: Some(Arc::new(check)), ..self.at_most_once() }
    }

    /// Asks nobody about an unknown outcome. Unless the tool's check can tell, the planner gets an
    /// error of the kind [`OutcomeUnknown`](super::ToolErrorKind::OutcomeUnknown), and nothing keeps
    /// it from making the call again.
    pub fn report_unknown_outcome(mut self) -> Self {
        self.execution.reports_unknown_outcome = true;
        self
    }

    /// Runs calls in this engine [`Queue`](cairnflow_engine::Queue).
    pub fn queue(mut self, queue: impl Into<String>) -> Self {
        self.execution.queue = Some(queue.into());
        self
    }

    /// Lets a canceled call run on for this long, to clean up. By default it is dropped at once.
    pub fn cancel_grace(mut self, grace: Duration) -> Self {
        self.execution.cancel_grace = Some(grace);
        self
    }

    /// The tool's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its own tags.
    pub fn tags(&self) -> &[String] {
        &self.tags
    }
}

impl fmt::Debug for Tool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tool")
            .field("id", &self.id)
            .field("tags", &self.tags)
            .finish_non_exhaustive()
    }
}

/// Tools that share an id of the form `service.toolset`, and tags.
#[derive(Debug, Clone)]
#[must_use = "a toolset does nothing until it is given to an agent"]
pub struct Toolset {
    id: String,
    tags: Vec<String>,
    tools: Vec<Tool>,
}

impl Toolset {
    /// An empty toolset.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), tags: Vec::new(), tools: Vec::new() }
    }

    /// Adds a tag to all its tools.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    /// Adds a tool. Its id is just its own name, which is put after the toolset's.
    pub fn tool(mut self, tool: Tool) -> Self {
        self.tools.push(tool);
        self
    }

    /// Its id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its tools.
    pub fn tools(&self) -> &[Tool] {
        &self.tools
    }

    /// Keeps only the tools that meet the condition.
    pub fn filter(mut self, keep: impl FnMut(&Tool) -> bool) -> Self {
        self.tools.retain(keep);
        self
    }

    /// Changes every tool, such as to set its timeout.
    pub fn map(self, change: impl FnMut(Tool) -> Tool) -> Self {
        Self { tools: self.tools.into_iter().map(change).collect(), ..self }
    }

    /// Changes the tool with this name, such as to make it need confirmation. It is an error if
    /// there is none.
    pub fn configure(
        mut self,
        name: &str,
        change: impl FnOnce(Tool) -> Tool,
    ) -> crate::Result<Self> {
        let Some(place) = self.tools.iter().position(|tool| tool.id == name) else {
            let reason = format_args!("it has no tool {name:?}");
            return Err(crate::Error::invalid(format!("toolset {:?}", self.id), reason));
        };
        let tool = self.tools.remove(place);
        self.tools.insert(place, change(tool));
        Ok(self)
    }

    pub(crate) fn into_tools(self) -> impl Iterator<Item = Tool> {
        self.tools.into_iter().map(move |mut tool| {
            tool.tags.extend(self.tags.iter().cloned());
            Tool { id: format!("{}.{}", self.id, tool.id), ..tool }
        })
    }
}

type Condition = dyn Fn(&Value) -> bool + Send + Sync;

/// What a person is asked before a tool runs.
#[derive(Clone)]
#[must_use = "a confirmation does nothing until it is given to a tool"]
pub struct Confirmation {
    pub(super) title: String,
    pub(super) prompt: String,
    pub(super) denied_result: Option<String>,
    pub(super) condition: Option<Arc<Condition>>,
}

impl Confirmation {
    /// Asks with this template.
    pub fn new(prompt: impl Into<String>) -> Self {
        Self {
            title: "Confirm command".to_owned(),
            prompt: prompt.into(),
            denied_result: None,
            condition: None,
        }
    }

    /// Replaces the title `Confirm command`.
    pub fn title(self, title: impl Into<String>) -> Self {
        Self { title: title.into(), ..self }
    }

    /// A template for the JSON that stands in for the result of a denied call. It must fit the
    /// tool's result type.
    ///
    /// Without one, the result is the smallest value of that type, and the model is told in words
    /// that the call was denied.
    pub fn denied_result(self, template: impl Into<String>) -> Self {
        Self { denied_result: Some(template.into()), ..self }
    }

    /// Asks only about calls whose arguments meet the condition.
    pub fn when(self, condition: impl Fn(&Value) -> bool + Send + Sync + 'static) -> Self {
        Self { condition: Some(Arc::new(condition)), ..self }
    }
}

impl From<&str> for Confirmation {
    fn from(prompt: &str) -> Self {
        Self::new(prompt)
    }
}

impl fmt::Debug for Confirmation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Confirmation").field("prompt", &self.prompt).finish_non_exhaustive()
    }
}
