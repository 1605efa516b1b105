//! Keeping a conversation in an order that every provider accepts.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{Message, Part, Role};
use crate::error::{Error, Result};

const UNFINISHED: &str = "the call has not finished";

/// A conversation that is built piece by piece, and is valid whenever it is read.
///
/// An assistant message that begins with reasoning keeps its order, since a provider may have signed
/// that. Any other has its reasoning first, then its text, then its tool calls. The message after it
/// holds exactly their results, in call order. Whatever is added meanwhile comes later.
#[derive(Debug, Clone, Default)]
pub struct Ledger {
    /// Shared with readers, and copied only if one still holds it when something is added.
    settled: Arc<Vec<Message>>,
    open: Option<OpenCalls>,
    /// The first version of the agent loop sorted the parts of every message.
    always_sorts: bool,
}

#[derive(Debug, Clone)]
struct OpenCalls {
    assistant: Message,
    /// In order of id.
    results: Vec<(String, Option<(Value, bool)>)>,
    missing: usize,
    later: Vec<Message>,
}

impl Ledger {
    /// A ledger that goes on from these messages, if they pass [`check_order`]. They lose what
    /// providers refuse, as in [`Ledger::push`].
    pub fn new(messages: Vec<Message>) -> Result<Self> {
        Self::sorting(messages, false)
    }

    pub(crate) fn sorting(mut messages: Vec<Message>, always_sorts: bool) -> Result<Self> {
        check_order(&messages)?;
        for message in &mut messages {
            let keeps_order = !always_sorts && begins_with_reasoning(message);
            make_acceptable(message, keeps_order);
        }
        messages.retain(|message| !message.parts.is_empty());
        Ok(Self { settled: Arc::new(messages), open: None, always_sorts })
    }

    /// Adds a message.
    ///
    /// An assistant message first closes any calls that are open. It loses what providers refuse:
    /// empty text, unsigned reasoning, and calls that repeat an id. Arguments that are not an object
    /// are wrapped in one. Tool results are dropped from
    /// any message, since they come by [`Ledger::resolve`].
    pub fn push(&mut self, message: Message) {
        let keeps_order = !self.always_sorts && begins_with_reasoning(&message);
        self.add(message, keeps_order);
    }

    /// Adds what a model has said. With reasoning anywhere in it, it goes back as it came.
    pub(crate) fn push_response(&mut self, message: Message) {
        let keeps_order = !self.always_sorts && message.parts.iter().any(is_sealed_reasoning);
        self.add(message, keeps_order);
    }

    fn add(&mut self, mut message: Message, keeps_order: bool) {
        let is_assistant = message.role == Role::Assistant;
        message.parts.retain(|part| match part {
            Part::ToolUse { .. } => is_assistant,
            Part::ToolResult { .. } => false,
            _ => true,
        });
        let mut results: Vec<_> = message.tool_use_ids().map(|id| (id.to_owned(), None)).collect();
        if results.len() > 1 {
            let mut ids = BTreeSet::new();
            message.parts.retain(
                |part| !matches!(part, Part::ToolUse { id, .. } if !ids.insert(id.clone())),
            );
            results = ids.into_iter().map(|id| (id, None)).collect();
        }
        make_acceptable(&mut message, keeps_order);
        if is_assistant {
            self.close();
        }
        match &mut self.open {
            _ if message.parts.is_empty() => {}
            Some(open) => open.later.push(message),
            None if results.is_empty() => Arc::make_mut(&mut self.settled).push(message),
            None => {
                let missing = results.len();
                self.open =
                    Some(OpenCalls { assistant: message, results, missing, later: Vec::new() });
            }
        }
    }

    /// Gives an open call its result. False if there is no such call, or it has one.
    pub fn resolve(&mut self, tool_use_id: &str, content: Value, is_error: bool) -> bool {
        let Some(open) = &mut self.open else { return false };
        let Some(result @ None) = result_in(&mut open.results, tool_use_id) else { return false };
        *result = Some((content, is_error));
        open.missing -= 1;
        if open.missing == 0 {
            self.close();
        }
        true
    }

    fn close(&mut self) {
        if let Some(open) = self.open.take() {
            Arc::make_mut(&mut self.settled).extend(open.into_messages());
        }
    }

    /// How many messages there are before any that has open calls.
    pub(crate) fn settled_len(&self) -> usize {
        self.settled.len()
    }

    /// The conversation. A call that is still open shows with an error as its result.
    pub fn messages(&self) -> Arc<Vec<Message>> {
        let mut copy = self.clone();
        copy.close();
        copy.settled
    }
}

fn result_in<'a, T>(results: &'a mut [(String, T)], id: &str) -> Option<&'a mut T> {
    let place = results.binary_search_by(|(known, _)| known.as_str().cmp(id)).ok()?;
    Some(&mut results[place].1)
}

impl OpenCalls {
    fn into_messages(mut self) -> impl Iterator<Item = Message> {
        let result_of = |id: &str| {
            let unanswered = || (json!({"error": UNFINISHED}), true);
            let (content, is_error) =
                result_in(&mut self.results, id).and_then(Option::take).unwrap_or_else(unanswered);
            Part::ToolResult { tool_use_id: id.to_owned(), content, is_error }
        };
        let results =
            Message::new(Role::User, self.assistant.tool_use_ids().map(result_of).collect());
        [self.assistant, results].into_iter().chain(self.later)
    }
}

/// Whether the part stands in for the result of a call that is still open.
pub(crate) fn is_placeholder(part: &Part) -> bool {
    matches!(part, Part::ToolResult { content, is_error: true, .. } if content["error"] == UNFINISHED)
}

fn is_sealed_reasoning(part: &Part) -> bool {
    matches!(part, Part::Thinking(it) if it.signature.is_some() || it.redacted.is_some())
}

fn begins_with_reasoning(message: &Message) -> bool {
    message.parts.first().is_some_and(is_sealed_reasoning)
}

fn make_acceptable(message: &mut Message, keeps_order: bool) {
    let is_assistant = message.role == Role::Assistant;
    message.parts.retain(|part| match part {
        Part::Text(text) => !text.is_empty(),
        Part::Thinking(_) => is_assistant && is_sealed_reasoning(part),
        _ => true,
    });
    if is_assistant {
        message.parts = in_provider_form(std::mem::take(&mut message.parts), keeps_order);
    }
}

fn in_provider_form(mut parts: Vec<Part>, keeps_order: bool) -> Vec<Part> {
    for part in &mut parts {
        if let Part::ToolUse { input, .. } = part
            && !input.is_object()
        {
            *input = json!({"input": input.take()});
        }
    }
    if !keeps_order {
        parts.sort_by_key(|part| match part {
            Part::Thinking(_) => 0,
            Part::ToolUse { .. } => 2,
            _ => 1,
        });
    }
    parts.dedup_by(|next, earlier| match (next, earlier) {
        (Part::Text(next), Part::Text(earlier)) => {
            earlier.push_str(next);
            true
        }
        _ => false,
    });
    parts
}

/// Checks that only the assistant calls tools, and that the user message right after each of its
/// messages holds exactly one result for each call.
pub fn check_order<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Result<()> {
    let mut awaited = Vec::new();
    for (message, number) in messages.into_iter().zip(1u64..) {
        let (mut uses, mut results): (Vec<_>, Vec<_>) =
            (message.tool_use_ids().collect(), message.tool_result_ids().collect());
        uses.sort_unstable();
        results.sort_unstable();
        let reason = if message.parts.is_empty() {
            "it is empty"
        } else if !uses.is_empty() && message.role != Role::Assistant {
            "only an assistant message can call tools"
        } else if uses.windows(2).any(|pair| pair[0] == pair[1]) {
            "two of its tool calls have one id"
        } else if results != awaited || (!results.is_empty() && message.role != Role::User) {
            "it must be a user message with one result for each tool call just before it, and no others"
        } else {
            awaited = uses;
            continue;
        };
        return Err(Error::invalid(format!("message {number}"), reason));
    }
    if awaited.is_empty() {
        Ok(())
    } else {
        Err(Error::invalid("messages", "the last one's tool calls have no results"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::model::Thinking;

    fn call(id: u8) -> Part {
        Part::ToolUse { id: id.to_string(), name: "a.b.c".to_owned(), input: json!({}) }
    }

    fn result(id: u8) -> Part {
        Part::ToolResult { tool_use_id: id.to_string(), content: id.into(), is_error: false }
    }

    #[test]
    fn parts_and_results_are_put_in_order_and_what_came_meanwhile_follows() {
        let (signed, text) =
            (Part::Thinking(Thinking::signed("", "sig")), |text: &str| Part::Text(text.to_owned()));
        let (redacted, unsigned) =
            (Part::Thinking(Thinking::redacted("xyz")), Part::Thinking(Thinking::plain("hm")));
        let mut ledger = Ledger::default();
        ledger.push(Message::new(
            Role::Assistant,
            vec![
                text("a"),
                call(2),
                redacted.clone(),
                unsigned,
                text("b"),
                call(1),
                signed.clone(),
            ],
        ));
        ledger.push(Message::user("meanwhile"));
        assert_eq!(
            [1, 1, 2, 3].map(|id: u8| ledger.resolve(&id.to_string(), id.into(), false)),
            [true, false, true, false]
        );
        let assistant =
            Message::new(Role::Assistant, vec![redacted, signed, text("ab"), call(2), call(1)]);
        assert_eq!(
            *ledger.messages(),
            [
                assistant,
                Message::new(Role::User, vec![result(2), result(1)]),
                Message::user("meanwhile")
            ]
        );
    }

    #[test]
    fn each_kind_of_bad_order_is_named() {
        let (asks, user) =
            (Message::new(Role::Assistant, vec![call(1)]), |parts| Message::new(Role::User, parts));
        let table = [
            (vec![asks.clone()], "have no results"),
            (vec![asks.clone(), Message::user("hi")], "message 2"),
            (vec![asks.clone(), user(vec![result(1), result(1)])], "message 2"),
            (vec![asks, Message::new(Role::System, vec![result(1)])], "message 2"),
            (vec![user(vec![result(1)])], "message 1"),
            (vec![user(vec![call(1)])], "only an assistant"),
            (vec![user(vec![])], "empty"),
        ];
        for (messages, reason) in table {
            assert!(
                check_order(&messages).unwrap_err().to_string().contains(reason),
                "{messages:?}"
            );
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn whatever_is_done_to_a_ledger_it_reads_as_valid(actions in prop::collection::vec((0..4usize, prop::collection::vec(0..8u8, 0..4)), 0..12)) {
            let mut ledger = Ledger::default();
            for (action, numbers) in actions {
                let part = |number: &u8| match number {
                    0..4 => call(*number),
                    4..6 => result(number - 4),
                    _ => Part::Text("x".repeat(usize::from(number - 6))),
                };
                match [Role::System, Role::User, Role::Assistant].get(action) {
                    Some(role) => ledger.push(Message::new(*role, numbers.iter().map(part).collect())),
                    None => numbers.iter().for_each(|id| _ = ledger.resolve(&id.to_string(), Value::Null, false)),
                }
                check_order(ledger.messages().iter()).unwrap();
            }
        }
    }
}
