//! Keeps stored text from acting on a terminal, or from breaking a line in two.

use std::borrow::Cow;

/// Control characters, Unicode's line separators, and those that reverse the direction of writing.
fn acts(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn spell(text: &str, spelling: impl Fn(char) -> String) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) || !text.contains(acts) {
        return text.into();
    }
    let mut spelled = String::with_capacity(text.len());
    for letter in text.chars() {
        if acts(letter) { spelled.push_str(&spelling(letter)) } else { spelled.push(letter) }
    }
    spelled.into()
}

/// Text for one cell of a table.
pub fn inert(text: &str) -> Cow<'_, str> {
    spell(text, |letter| letter.escape_default().to_string())
}

/// Text that may have several lines.
pub fn inert_lines(text: &str) -> String {
    text.split('\n').map(inert).collect::<Vec<_>>().join("\n")
}

/// The same JSON value on one line. A bare line break can only be white space there.
pub fn one_line(json: &str) -> Cow<'_, str> {
    if json.contains('\n') || json.contains('\r') {
        json.replace(['\n', '\r'], " ").into()
    } else {
        json.into()
    }
}

/// The same JSON value on one line, with nothing in it that a terminal would act on.
pub fn inert_json(json: &str) -> Cow<'_, str> {
    spell(json, |letter| match letter {
        '\n' | '\r' | '\t' => " ".to_owned(),
        _ => format!("\\u{:04x}", u32::from(letter)),
    })
}
