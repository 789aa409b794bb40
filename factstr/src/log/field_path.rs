//! Naming a value that lies deeper in a payload than its top level.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};

/// The way to a value in a payload: a top-level field, then a field of the object in it, and so on.
///
/// Where a field holds a list, the path goes on in each of its items. As text, the names are joined with dots, and a
/// backslash goes before a dot or a backslash that is part of a name. Its JSON form is the list of names.
///
/// ```
/// use factstr::{EventFilter, FieldPath};
/// use serde_json::json;
///
/// let path: FieldPath = "lines.product_id".parse()?;
/// assert_eq!(path, FieldPath::field("lines").then("product_id"));
/// // It matches {"lines": [{"product_id": 7}, {"product_id": 8}]}.
/// let filter = EventFilter::all().with_values_at([(path, json!(7))])?;
/// # Ok::<(), factstr::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct FieldPath(Vec<String>);

impl FieldPath {
    /// A top-level field, whose name is taken literally.
    pub fn field(name: impl Into<String>) -> Self {
        Self(vec![name.into()])
    }

    /// The field of this name within the value that the path leads to.
    #[must_use]
    pub fn then(mut self, name: impl Into<String>) -> Self {
        self.0.push(name.into());
        self
    }

    /// The names, from the top level down. There is at least one.
    pub fn names(&self) -> &[String] {
        &self.0
    }

    /// Fails if one of the sorted paths is another, or leads through it. No payload could have a value at both.
    pub(super) fn check_apart<'a>(sorted: impl Iterator<Item = &'a Self> + Clone) -> Result<()> {
        match sorted.clone().zip(sorted.skip(1)).find(|(one, next)| next.0.starts_with(&one.0)) {
            Some((one, next)) => Err(ErrorKind::InvalidInput.error(format_args!(
                "the paths {:?} and {:?} overlap",
                one.to_string(),
                next.to_string()
            ))),
            None => Ok(()),
        }
    }
}

impl TryFrom<Vec<String>> for FieldPath {
    type Error = Error;

    fn try_from(names: Vec<String>) -> Result<Self> {
        if names.is_empty() {
            return Err(ErrorKind::InvalidInput.error("a path needs at least one name"));
        }
        Ok(Self(names))
    }
}

impl FromStr for FieldPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid =
            |reason: &str| ErrorKind::InvalidInput.error(format_args!("the path {text:?} {reason}"));
        let mut names = Vec::new();
        let mut name = String::new();
        let mut letters = text.chars();
        while let Some(letter) = letters.next() {
            match letter {
                '.' => names.push(std::mem::take(&mut name)),
                '\\' => match letters.next() {
                    Some(escaped @ ('.' | '\\')) => name.push(escaped),
                    _ => return Err(invalid("has a backslash that is not followed by a dot or a backslash")),
                },
                _ => name.push(letter),
            }
        }
        names.push(name);
        if names.iter().any(String::is_empty) {
            return Err(invalid("has an empty name; write it as in lines.product_id"));
        }
        Ok(Self(names))
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escaped: Vec<_> =
            self.0.iter().map(|name| name.replace('\\', r"\\").replace('.', r"\.")).collect();
        f.write_str(&escaped.join("."))
    }
}
