//! Telling that a value is within a limit without encoding it.

use serde_json::Value;

/// A small value is nested no deeper than this.
pub(crate) const SMALL_DEPTH: u64 = 8;
const LONGEST_ESCAPE_BYTES: u64 = 6;
const LONGEST_NUMBER_BYTES: u64 = 32;

/// True only if the value's JSON is certain to take at most `bytes`.
pub(crate) fn is_small(value: &Value, bytes: u64) -> bool {
    most_bytes(value, SMALL_DEPTH).is_some_and(|most| most <= bytes)
}

fn most_bytes(value: &Value, levels: u64) -> Option<u64> {
    let of_text = |text: &str| 3 + LONGEST_ESCAPE_BYTES * text.len() as u64;
    let of_item = |item| Some(1 + most_bytes(item, levels.checked_sub(1)?)?);
    match value {
        Value::String(text) => Some(of_text(text)),
        Value::Array(items) if levels > 0 => {
            items.iter().try_fold(2, |sum, item| Some(sum + of_item(item)?))
        }
        Value::Object(fields) if levels > 0 => fields
            .iter()
            .try_fold(2, |sum, (name, item)| Some(sum + of_text(name) + of_item(item)?)),
        Value::Array(_) | Value::Object(_) => None,
        Value::Null | Value::Bool(_) | Value::Number(_) => Some(LONGEST_NUMBER_BYTES),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_value_is_small_for_less_room_than_it_takes() {
        for value in
            [json!("\u{1}\u{2}"), json!({"\u{1}": [[], {}, f64::MIN]}), json!([u64::MAX, false])]
        {
            let bytes = value.to_string().len() as u64;
            assert!(!is_small(&value, bytes - 1) && is_small(&value, 200), "{value}");
        }
        assert!(
            is_small(&json!([[[[[[[[]]]]]]]]), 200) && !is_small(&json!([[[[[[[[[]]]]]]]]]), 200)
        );
    }
}
