//! Charges fuel for a list or a map before it is turned into text.
//!
//! minijinja checks a string's size before it builds one, but charges for a container's text only
//! afterwards. `[text] * n` costs next to nothing, and its text can fill the memory.

use std::sync::Arc;

use minijinja::value::{Rest, ValueKind, ValueOrKwargs};
use minijinja::{Environment, Error, ErrorKind, State, Value};

const BYTES_PER_FUEL: usize = 16;
/// Writing a value out takes a stack frame for each level.
const MAX_DEPTH: usize = 256;

/// The built-in filters that turn an argument into text.
const TEXT_FILTERS: [&str; 14] = [
    "capitalize",
    "e",
    "escape",
    "format",
    "indent",
    "join",
    "lower",
    "pprint",
    "replace",
    "safe",
    "string",
    "title",
    "trim",
    "upper",
];

/// Makes those filters pay for their arguments first.
pub(super) fn guard_filters(environment: &mut Environment<'static>) {
    // A filter that has been replaced can be reached only through another environment.
    let unguarded = Arc::new(environment.clone());
    for name in TEXT_FILTERS {
        let unguarded = unguarded.clone();
        environment.add_filter(name, move |state: &State, arguments: Rest<ValueOrKwargs>| {
            let arguments = arguments.into_values();
            for argument in &arguments {
                pay_for_text(state, argument)?;
            }
            unguarded.empty_state().apply_filter(name, &arguments)
        });
    }
}

pub(super) fn pay_for_text(state: &State, value: &Value) -> Result<(), Error> {
    pay_for_items(state, value, 0)
}

fn pay_for_items(state: &State, container: &Value, depth: usize) -> Result<(), Error> {
    if container.as_object().is_none() {
        return Ok(());
    }
    if depth > MAX_DEPTH {
        let message = format!("a value is nested more than {MAX_DEPTH} deep");
        return Err(Error::new(ErrorKind::InvalidOperation, message));
    }
    // An object such as a function has no items.
    let Ok(items) = container.try_iter() else { return Ok(()) };
    let pay = |item: &Value| {
        let bytes = item.as_str().map_or(0, str::len);
        state.consume_fuel(1 + (bytes / BYTES_PER_FUEL) as u64)?;
        pay_for_items(state, item, depth + 1)
    };
    for item in items {
        pay(&item)?;
        if container.kind() == ValueKind::Map {
            pay(&container.get_item(&item)?)?;
        }
    }
    Ok(())
}
