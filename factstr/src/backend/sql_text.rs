//! The little that the store must understand of the text of a user's statement.

/// The statement's first word in lower case, past any comments and empty statements.
pub(crate) fn verb(mut text: &str) -> String {
    loop {
        text = text.trim_start_matches(|letter: char| letter.is_whitespace() || letter == ';');
        match comment_length(text) {
            Some(length) => text = &text[length..],
            None => {
                return text.chars().take_while(char::is_ascii_alphabetic).collect::<String>().to_lowercase();
            }
        }
    }
}

/// The length of the comment that the text starts with.
fn comment_length(text: &str) -> Option<usize> {
    match text.get(..2)? {
        "--" => Some(length_through(text, 2, "\n")),
        "/*" => Some(length_through(text, 2, "*/")),
        _ => None,
    }
}

/// The length of the text up to and including the first `end` after its `opening` bytes; all of it if there is none.
fn length_through(text: &str, opening: usize, end: &str) -> usize {
    text[opening..].find(end).map_or(text.len(), |at| opening + at + end.len())
}

/// Spells PostgreSQL's `= ANY($1)` and `<> ALL($1)` as SQLite needs them, where a list is JSON text.
#[cfg(feature = "sqlite")]
pub(super) fn with_lists_as_json(statement: &str) -> std::borrow::Cow<'_, str> {
    if !statement
        .as_bytes()
        .windows(3)
        .any(|word| word.eq_ignore_ascii_case(b"any") || word.eq_ignore_ascii_case(b"all"))
    {
        return statement.into();
    }
    let mut rewritten = String::new();
    let mut rest = statement;
    while let Some(first) = rest.chars().next() {
        if let Some((keyword, parameter, after)) = list_comparison(rest) {
            rewritten += &format!(" {keyword} (SELECT value FROM json_each({parameter}))");
            rest = after;
            continue;
        }
        let length = match first {
            '\'' | '"' | '`' => length_through(rest, 1, &rest[..1]),
            '[' => length_through(rest, 1, "]"),
            // The equals sign of these operators must not be taken for one of its own.
            '<' | '>' | '!' | '=' if rest[1..].starts_with('=') => 2,
            _ => comment_length(rest).unwrap_or(first.len_utf8()),
        };
        rewritten += &rest[..length];
        rest = &rest[length..];
    }
    rewritten.into()
}

/// If the text starts with a comparison against a list: SQLite's keyword for it, the parameter, and what follows.
#[cfg(feature = "sqlite")]
fn list_comparison(text: &str) -> Option<(&'static str, &str, &str)> {
    let forms = [("=", "any", "IN"), ("<>", "all", "NOT IN"), ("!=", "all", "NOT IN")];
    let (operator, word, keyword) = forms.into_iter().find(|(operator, ..)| text.starts_with(operator))?;
    let (found, rest) = text[operator.len()..].trim_start().split_at_checked(word.len())?;
    let (inside, after) = rest.trim_start().strip_prefix('(')?.split_once(')')?;
    let parameter = inside.trim();
    let is_parameter = parameter.strip_prefix('$').is_some_and(|number| number.parse::<usize>().is_ok());
    (found.eq_ignore_ascii_case(word) && is_parameter).then_some((keyword, parameter, after))
}
