//! What JSON costs once it is parsed: a value of two bytes takes 32, and an object over 600.

/// The most that a body may have, as [`count_json_values`] counts, if it is parsed into a tree.
pub const MAX_JSON_VALUES: usize = 1_000_000;

const VALUES_PER_OBJECT: usize = 20;

/// About how many values and keys the text has, with each object counting as 20. It need not be valid.
pub fn count_json_values(json: &[u8]) -> usize {
    let (mut count, mut in_string, mut is_escaped) = (1, false, false);
    for &byte in json {
        if is_escaped {
            is_escaped = false;
        } else if in_string {
            is_escaped = byte == b'\\';
            in_string = byte != b'"';
        } else {
            match byte {
                b'"' => in_string = true,
                b',' | b':' => count += 1,
                // A list has room for four values as soon as it has one.
                b'[' => count += 4,
                b'{' => count += VALUES_PER_OBJECT,
                _ => {}
            }
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_stands_in_strings_does_not_count() {
        assert_eq!(count_json_values(br#""a,[{\",:\\""#), 1);
        assert_eq!(count_json_values(br#"["\\",1,2]"#), 7);
        assert_eq!(count_json_values(br#"{"a":1}"#), 22);
    }
}
