//! A tool whose schemas and templates have been checked, and what it makes of a call.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cairnflow_engine::Failure;
use serde_json::{Map, Value};
use tracing::Instrument;
use tracing::field::display;

use super::defaults::Defaults;
use super::definition::Check;
use super::schema::Schema;
use super::{
    Confirmation, Execution, Finding, Gate, Kind, RetryHint, RetryReason, Terms, Tool,
    ToolCallMeta, ToolError, meaning,
};
use crate::error::{Error, Result};
use crate::model::ToolDefinition;
use crate::names::check_dotted;
use crate::telemetry::{Unfinished, record_tool_failure, tool_span};
use crate::template::{Template, truncate};

const PREVIEW_CHARS: usize = 140;

pub(crate) struct RegisteredTool {
    pub definition: ToolDefinition,
    pub kind: Kind,
    pub execution: Execution,
    /// Of the input schema, without its descriptions.
    pub schema_digest: u64,
    check_outcome: Option<Arc<Check>>,
    input: Schema,
    defaults: Option<Defaults>,
    output: Schema,
    checks_output: bool,
    example: Option<Value>,
    check_input: fn(&Value) -> Result<(), String>,
    gate: Option<GateTemplates>,
    child_message: Option<Template>,
    call_hint: Option<Template>,
    result_hint: Option<Template>,
}

struct GateTemplates {
    confirmation: Confirmation,
    prompt: Template,
    denied: Denied,
}

enum Denied {
    Rendered(Template),
    Smallest(Value),
}

impl RegisteredTool {
    /// A confirmation that is set on the runtime replaces the tool's own.
    pub fn new(tool: Tool, confirmation: Option<&Confirmation>) -> Result<Self> {
        let id = &tool.id;
        check_dotted("tool id", id, "service.toolset.tool")?;
        let invalid = |part: &str, reason: &dyn std::fmt::Display| {
            Error::invalid(format!("{part} of the tool {id:?}"), reason)
        };
        let input =
            Schema::new(tool.input_schema).map_err(|reason| invalid("input schema", &reason))?;
        let output =
            Schema::new(tool.output_schema).map_err(|reason| invalid("output schema", &reason))?;
        if input.source.get("type").is_some_and(|kind| kind != "object") {
            return Err(invalid(
                "argument type",
                &"models pass arguments as an object, so it must be a struct or ()",
            ));
        }
        if let Some((faults, _)) = tool.example.as_ref().and_then(|example| input.faults(example)) {
            return Err(invalid("example", &faults));
        }
        let Execution { retry, at_most_once, queue, cancel_grace, timeout, .. } = &tool.execution;
        let needs_a_function =
            retry.is_some() || *at_most_once || queue.is_some() || cancel_grace.is_some();
        match tool.kind {
            Kind::Agent { .. } | Kind::External if needs_a_function => Err(invalid(
                "options",
                &"retry, at_most_once, queue and cancel_grace are for tools that run a function",
            ))?,
            Kind::External
                if timeout.is_some() || confirmation.or(tool.confirmation.as_ref()).is_some() =>
            {
                Err(invalid(
                    "options",
                    &"an external tool waits without limit, and whoever runs it confirms it",
                ))?
            }
            _ => {}
        }

        let template = |part: &str, source: &str, schema: &Schema, whole: &str| {
            let template = Template::new(format!("{part} of the tool {id:?}"), source)?;
            schema.field_names().map_or(Ok(()), |names| {
                template.check_names(&names.into_iter().chain([whole]).collect())
            })?;
            Ok::<_, Error>(template)
        };
        let over_input = |part: &str, source: &str| template(part, source, &input, "payload");
        let gate = confirmation.or(tool.confirmation.as_ref()).map(|confirmation| {
            let no_plain_value = || {
                invalid(
                    "confirmation",
                    &"no plain value fits the result type, so it needs a `denied_result`",
                )
            };
            let denied = match &confirmation.denied_result {
                Some(source) => Denied::Rendered(over_input("denied result", source)?),
                None => Denied::Smallest(output.smallest().ok_or_else(no_plain_value)?),
            };
            Ok::<_, Error>(GateTemplates {
                prompt: over_input("confirmation prompt", &confirmation.prompt)?.for_people(),
                denied,
                confirmation: confirmation.clone(),
            })
        });
        let description =
            tool.description.or_else(|| input.source["description"].as_str().map(str::to_owned));
        Ok(Self {
            gate: gate.transpose()?,
            child_message: if let Kind::Agent { message, .. } = &tool.kind {
                Some(over_input("message", message)?)
            } else {
                None
            },
            call_hint: tool
                .call_hint
                .map(|source| over_input("call hint", &source))
                .transpose()?
                .map(Template::for_hints),
            result_hint: tool
                .result_hint
                .map(|source| template("result hint", &source, &output, "result"))
                .transpose()?
                .map(Template::for_hints),
            definition: ToolDefinition {
                name: id.clone(),
                description: description.unwrap_or_default(),
                tags: tool.tags,
                input_schema: input.source.clone(),
            },
            kind: tool.kind,
            execution: tool.execution,
            schema_digest: meaning::digest(&input.source),
            check_outcome: tool.check_outcome,
            checks_output: tool.checks_output,
            example: tool.example,
            check_input: tool.check_input,
            defaults: Defaults::of(&input.source),
            input,
            output,
        })
    }

    pub fn output_schema(&self) -> &Value {
        &self.output.source
    }

    pub fn has_confirmation(&self) -> bool {
        self.gate.is_some()
    }

    /// Validates a call's arguments, fills in their defaults, and says what to ask a person.
    pub fn vet(&self, payload: &mut Value) -> Result<Option<Gate>, ToolError> {
        let vet =
            || self.accept(payload).and_then(|()| self.gate(payload).map_err(ToolError::invalid));
        catch_unwind(AssertUnwindSafe(vet)).unwrap_or_else(|_| {
            Err(ToolError::invalid("the tool's own code panicked while checking the call"))
        })
    }

    /// Checks that a call which was planned under `terms` may run under today's.
    pub fn vet_again(&self, payload: &Value, terms: Terms) -> Result<(), Failure> {
        let changed = |reason: &str| {
            let message = format_args!(
                "the call did not run, because the tool has changed since it was planned: {reason}. \
                 Make the call again if it is still wanted."
            );
            Failure::permanent(message).with_code(ToolError::CHANGED)
        };
        if terms.schema != self.schema_digest {
            let mut today = payload.clone();
            self.accept(&mut today).map_err(|error| changed(&error.message))?;
            if let Some(field) = meaning::unknown_field(&self.input.source, payload) {
                return Err(changed(&format!("it has no argument {field:?} now")));
            }
            if !meaning::is_same(payload, &today) {
                return Err(changed("it has an argument with a default that the call lacks"));
            }
        }
        if !terms.is_approved && self.gate_for(payload).is_some() {
            return Err(changed("it needs a person's approval now"));
        }
        Ok(())
    }

    /// Runs the tool's own check of a call that was cut off, if it has one.
    pub async fn check_outcome(
        &self,
        meta: ToolCallMeta,
        payload: Value,
    ) -> Result<Finding<Value>, Failure> {
        let Some(check) = &self.check_outcome else { return Ok(Finding::Unknown) };
        check(meta, payload).await
    }

    /// The smallest result, if any plain value is one.
    pub fn smallest_result(&self) -> Option<Value> {
        self.output.smallest()
    }

    fn accept(&self, payload: &mut Value) -> Result<(), ToolError> {
        let faults = self.input.faults(payload).or_else(|| {
            self.defaults.iter().for_each(|defaults| defaults.fill(payload));
            (self.check_input)(payload).err().map(|reason| {
                (truncate(&reason, 300), RetryHint::new(RetryReason::InvalidArguments))
            })
        });
        let Some((faults, hint)) = faults else { return Ok(()) };
        let hint = RetryHint {
            example_input: self.example.clone(),
            ..hint.for_tool(&self.definition.name)
        };
        Err(ToolError::hinted(format_args!("invalid arguments: {faults}"), hint))
    }

    fn gate_for(&self, payload: &Value) -> Option<&GateTemplates> {
        self.gate.as_ref().filter(|gate| {
            gate.confirmation.condition.as_ref().is_none_or(|condition| condition(payload))
        })
    }

    fn gate(&self, payload: &Value) -> Result<Option<Gate>> {
        let Some(gate) = self.gate_for(payload) else { return Ok(None) };
        let data = template_data(&self.input, "payload", payload);
        let denied_result = match &gate.denied {
            Denied::Smallest(value) => value.clone(),
            Denied::Rendered(template) => {
                let invalid = |reason: String| Error::invalid("denied result", reason);
                let value = serde_json::from_str(&template.render(&data)?)
                    .map_err(|error| invalid(error.to_string()))?;
                self.output.faults(&value).map_or(Ok(value), |(faults, _)| Err(invalid(faults)))?
            }
        };
        let (title, explain_denial) =
            (gate.confirmation.title.clone(), matches!(gate.denied, Denied::Smallest(_)));
        Ok(Some(Gate { title, prompt: gate.prompt.render(&data)?, denied_result, explain_denial }))
    }

    pub fn child_message(&self, payload: &Value) -> Result<String> {
        let render =
            |template: &Template| template.render(&template_data(&self.input, "payload", payload));
        let message = self.child_message.as_ref().map(render).transpose()?;
        message
            .filter(|text| !text.is_empty())
            .ok_or_else(|| Error::invalid("message for the agent", "it is empty"))
    }

    /// A hint is only for show, so one that cannot be rendered is left out.
    pub fn call_hint(&self, payload: &Value) -> Option<String> {
        self.call_hint.as_ref()?.render_hint(&template_data(&self.input, "payload", payload))
    }

    pub fn preview(&self, result: &Value) -> Option<String> {
        let text = self.result_hint.as_ref()?.render_start(&template_data(
            &self.output,
            "result",
            result,
        ))?;
        Some(truncate(&text.split_whitespace().collect::<Vec<_>>().join(" "), PREVIEW_CHARS))
    }

    /// `trace_content` puts the arguments and the result into the call's span.
    pub async fn execute(
        &self,
        meta: ToolCallMeta,
        payload: Value,
        trace_content: bool,
    ) -> Result<Value, Failure> {
        let Kind::Native(executor) = &self.kind else {
            return Err(Failure::permanent("the tool no longer runs a function"));
        };
        let span = tool_span(&meta.tool_name, &meta.tool_call_id);
        if trace_content {
            span.record("gen_ai.tool.call.arguments", display(&payload));
        }
        let mut unfinished = Unfinished(Some(&span));
        let outcome = executor(meta, payload).instrument(span.clone()).await;
        unfinished.0 = None;
        let outcome = outcome.and_then(|result| self.check_result(result));
        match &outcome {
            Ok(result) if trace_content => {
                _ = span.record("gen_ai.tool.call.result", display(result))
            }
            Ok(_) => {}
            Err(failure) => record_tool_failure(&span, failure),
        }
        outcome
    }

    fn check_result(&self, result: Value) -> Result<Value, Failure> {
        match self.checks_output.then(|| self.output.faults(&result)).flatten() {
            Some((faults, _)) => Err(RetryHint::new(RetryReason::MalformedResponse)
                .into_failure(format_args!("the tool's result does not fit its schema: {faults}"))),
            None => Ok(result),
        }
    }
}

/// The value under the name `whole`, and each field under its own. An optional field that is
/// absent is none, not undefined. What the schema does not list cannot take the whole's name.
fn template_data(schema: &Schema, whole: &str, value: &Value) -> Map<String, Value> {
    let mut data = match schema.field_names() {
        Some(names) => {
            names.into_iter().map(|name| (name.to_owned(), value[name].clone())).collect()
        }
        None => value
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| *name != whole)
            .map(|(name, field)| (name.clone(), field.clone()))
            .collect::<Map<_, _>>(),
    };
    data.entry(whole).or_insert_with(|| value.clone());
    data
}
