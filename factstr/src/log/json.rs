//! JSON text, opened one level at a time, with numbers kept exact.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::limits::MAX_DEPTH;

/// A value whose children are still text.
pub(super) enum Node<'a> {
    Scalar(Scalar<'a>),
    Array(Vec<&'a RawValue>),
    Object(Vec<(Cow<'a, str>, &'a RawValue)>),
}

/// Two scalars are equal exactly when they are the same JSON value.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Scalar<'a> {
    Null,
    Bool(bool),
    /// As [`canonical_number`] spells it.
    Number(String),
    String(Cow<'a, str>),
}

impl<'a> Node<'a> {
    pub(super) fn parse(text: &'a str) -> serde_json::Result<Self> {
        Ok(match text.as_bytes().trim_ascii_start().first() {
            Some(b'{') => Self::Object(serde_json::from_str::<Members<'a>>(text)?.0),
            Some(b'[') => Self::Array(serde_json::from_str(text)?),
            Some(b'"') => Self::Scalar(Scalar::String(serde_json::from_str::<Text<'a>>(text)?.0)),
            _ => Self::Scalar(match serde_json::from_str::<&RawValue>(text)?.get() {
                "null" => Scalar::Null,
                "true" => Scalar::Bool(true),
                "false" => Scalar::Bool(false),
                number => Scalar::Number(canonical_number(number)),
            }),
        })
    }

    pub(super) fn member(&self, name: &str) -> Option<&'a RawValue> {
        match self {
            Self::Object(members) => members.iter().find(|(key, _)| key == name).map(|(_, value)| *value),
            _ => None,
        }
    }
}

impl<'a> Scalar<'a> {
    /// `None` if the text is not a JSON scalar.
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        if let Ok(Node::Scalar(scalar)) = Node::parse(text) { Some(scalar) } else { None }
    }

    pub(super) fn into_owned(self) -> Scalar<'static> {
        match self {
            Self::Null => Scalar::Null,
            Self::Bool(value) => Scalar::Bool(value),
            Self::Number(number) => Scalar::Number(number),
            Self::String(text) => Scalar::String(text.into_owned().into()),
        }
    }
}

/// One spelling for each value: significant digits, `e`, and a power of ten. Zero has no sign.
/// Index keys are made from it, so it is part of the stored format.
fn canonical_number(text: &str) -> String {
    let (sign, unsigned) = text.strip_prefix('-').map_or(("", text), |rest| ("-", rest));
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    let significant = digits.trim_end_matches('0');
    let shift = (digits.len() - significant.len()) as i128 - fraction.len() as i128;
    match (significant.trim_start_matches('0'), exponent.parse::<i64>()) {
        ("", _) => "0".to_owned(),
        (digits, Ok(exponent)) => format!("{sign}{digits}e{}", i128::from(exponent) + shift),
        (_, Err(_)) => text.to_owned(),
    }
}

pub(super) fn same_value(left: &str, right: &str) -> bool {
    fn same(left: &str, right: &str, depth: usize) -> bool {
        let children =
            |left: &RawValue, right: &RawValue| depth < MAX_DEPTH && same(left.get(), right.get(), depth + 1);
        match (Node::parse(left), Node::parse(right)) {
            (Ok(Node::Scalar(left)), Ok(Node::Scalar(right))) => left == right,
            (Ok(Node::Array(left)), Ok(Node::Array(right))) => {
                left.len() == right.len() && left.iter().zip(right).all(|(left, right)| children(left, right))
            }
            (Ok(Node::Object(mut left)), Ok(Node::Object(mut right))) => {
                left.sort_by(|a, b| a.0.cmp(&b.0));
                right.sort_by(|a, b| a.0.cmp(&b.0));
                left.len() == right.len()
                    && left.iter().zip(right).all(|(a, b)| a.0 == b.0 && children(a.1, b.1))
            }
            _ => false,
        }
    }
    same(left, right, 0)
}

/// The text without the white space between its tokens.
pub(super) fn compact(text: &str) -> String {
    let mut in_string = false;
    let mut escaped = false;
    let is_kept = |&letter: &char| {
        in_string ^= letter == '"' && !escaped;
        escaped = in_string && letter == '\\' && !escaped;
        in_string || !letter.is_ascii_whitespace()
    };
    text.chars().filter(is_kept).collect()
}

pub(super) fn outline(text: &str, depth: usize) -> String {
    let inner = |child: &RawValue| outline(child.get(), depth + 1);
    let (lines, [open, close]): (Vec<String>, _) = match Node::parse(text) {
        Ok(Node::Array(items)) if depth < MAX_DEPTH && !items.is_empty() => {
            (items.into_iter().map(inner).collect(), ['[', ']'])
        }
        Ok(Node::Object(mut members)) if depth < MAX_DEPTH && !members.is_empty() => {
            members.sort_by(|left, right| left.0.cmp(&right.0));
            (
                members.into_iter().map(|(key, value)| format!("{key:?}: {}", inner(value))).collect(),
                ['{', '}'],
            )
        }
        _ => return text.to_owned(),
    };
    let indent = "  ".repeat(depth);
    format!("{open}\n{indent}  {}\n{indent}{close}", lines.join(&format!("\n{indent}  ")))
}

/// A string that borrows from the JSON text unless it has escapes.
#[derive(Deserialize)]
pub(super) struct Text<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

struct Members<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((Text(key), value)) = members.next_entry()? {
            self.0.push((key, value));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::canonical_number;

    #[test]
    fn each_number_has_one_spelling() {
        for (text, canonical) in [
            ("1", "1e0"),
            ("1.0", "1e0"),
            ("0.010E+2", "1e0"),
            ("-0.0", "0"),
            ("0e99999999999999999999", "0"),
            ("25000000000000000", "25e15"),
            ("2.5e16", "25e15"),
            ("-12.340", "-1234e-2"),
            ("9007199254740993", "9007199254740993e0"),
        ] {
            assert_eq!(canonical_number(text), canonical, "{text}");
        }
    }
}
