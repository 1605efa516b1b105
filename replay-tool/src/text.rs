//! Text on its way in from a file, and on its way out to a terminal.

use cairnflow_engine::{Error, Result};

/// The text of a file that was saved as UTF-8, or as UTF-16 with a byte-order mark. The mark is left
/// out, and all line ends become LF. Any other encoding is refused, with the line and the fix.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let refuse =
        |reason: &str| Error::invalid("encoding", format_args!("{reason}; save the file as UTF-8"));
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(refuse("it is UTF-32")),
        [0xff, 0xfe, rest @ ..] => {
            utf16(rest, u16::from_le_bytes).ok_or_else(|| refuse("it is damaged UTF-16"))?
        }
        [0xfe, 0xff, rest @ ..] => {
            utf16(rest, u16::from_be_bytes).ok_or_else(|| refuse("it is damaged UTF-16"))?
        }
        _ if bytes.contains(&0) => {
            return Err(refuse("it has zero bytes, as UTF-16 without a byte-order mark has"));
        }
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => {
                let (sound, rest) = bytes.split_at(error.valid_up_to());
                let line = sound.split(|byte| *byte == b'\n').count();
                let reason = format!(
                    "line {line} has the byte {:#04x}, which is not UTF-8 and may be of a code page",
                    rest[0]
                );
                return Err(refuse(&reason));
            }
        },
    };
    // Files that were joined have a mark at each seam.
    Ok(text
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace("\n\u{feff}", "\n")
        .trim_start_matches('\u{feff}')
        .to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// The text on one line, with all that could steer a terminal or reorder the line spelled out.
pub fn printable(text: &str) -> String {
    escape(text, |character| character.escape_default().to_string())
}

/// The same for JSON, which keeps its value.
pub(crate) fn printable_json(json: &str) -> String {
    escape(json, |character| match character {
        // In JSON these stand raw only between values.
        '\n' | '\r' | '\t' => " ".to_owned(),
        _ => format!("\\u{:04x}", u32::from(character)),
    })
}

fn escape(text: &str, replacement: impl Fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control()
            || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            escaped += &replacement(character);
        } else {
            escaped.push(character);
        }
    }
    escaped
}
