//! Characters with which a model's text could read as something that it is not.

use std::fmt::Write;

const EMOJI_SELECTOR: char = '\u{fe0f}';

/// The text with each character that is invisible, or that reorders or overwrites others, written as
/// JSON escapes it. JSON keeps its value. Tabs and line ends stay.
pub fn spell_out_hidden(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        let (before, after) = (shown.chars().next_back(), characters.peek().copied());
        if !is_hidden(character) || belongs_between(character, before, after) {
            shown.push(character);
            continue;
        }
        for unit in character.encode_utf16(&mut [0; 2]) {
            // Writing to a string cannot fail.
            let _ = write!(shown, "\\u{unit:04x}");
        }
    }
    shown
}

/// Emoji and scripts such as Persian and Hindi are spelled with joiners and selectors.
fn belongs_between(character: char, before: Option<char>, after: Option<char>) -> bool {
    let is_joinable =
        |other: Option<char>| other.is_some_and(|it| !it.is_ascii() && !is_hidden(it));
    match character {
        '\t' | '\n' => true,
        '\r' => after == Some('\n'),
        '\u{fe0e}' | EMOJI_SELECTOR => is_joinable(before),
        '\u{200c}' | '\u{200d}' => {
            (is_joinable(before) || before == Some(EMOJI_SELECTOR)) && is_joinable(after)
        }
        _ => false,
    }
}

/// Controls, line and paragraph separators, annotation marks, and Unicode's default ignorable code
/// points, among which are the bidirectional controls and the tags.
fn is_hidden(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{ad}'
                | '\u{34f}'
                | '\u{61c}'
                | '\u{115f}'..='\u{1160}'
                | '\u{17b4}'..='\u{17b5}'
                | '\u{180b}'..='\u{180f}'
                | '\u{200b}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
                | '\u{3164}'
                | '\u{fe00}'..='\u{fe0f}'
                | '\u{feff}'
                | '\u{ffa0}'
                | '\u{fff0}'..='\u{fffb}'
                | '\u{13430}'..='\u{1343f}'
                | '\u{1bca0}'..='\u{1bca3}'
                | '\u{1d173}'..='\u{1d17a}'
                | '\u{e0000}'..='\u{e0fff}'
        )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_value_whatever_is_spelled_out() {
        let all: String = ('\0'..=char::MAX).filter(|it| is_hidden(*it)).collect();
        let shown = spell_out_hidden(&serde_json::to_string(&all).unwrap());
        assert!(shown.chars().all(|it| it.is_ascii_graphic()), "{shown}");
        assert_eq!(serde_json::from_str::<String>(&shown).unwrap(), all);
    }

    #[test]
    fn ordinary_writing_stays_and_joiners_that_join_nothing_do_not() {
        for text in ["Zoë 日本語 שלום", "می\u{200c}خواهم", "❤\u{fe0f}\u{200d}🔥", "a\tb\r\nc\n"]
        {
            assert_eq!(spell_out_hidden(text), text);
        }
        assert_eq!(spell_out_hidden("a\u{200d}b\rc"), r"a\u200db\u000dc");
        assert_eq!(spell_out_hidden("é\u{200d}\u{200d}é"), r"é\u200d\u200dé");
        assert_eq!(spell_out_hidden("❤\u{fe0f}\u{fe0f}"), "❤\u{fe0f}\\ufe0f");
    }
}
