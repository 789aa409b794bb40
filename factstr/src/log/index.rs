//! What the store can index in payloads, and the keys that follow from that.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    FieldPath,
    json::{Node, Scalar},
    keys, limits,
};
use crate::error::{Error, ErrorKind, Result};

/// The most keys that an event gets for combining the items of one list with those of another.
const MOST_COMBINATIONS: usize = 1024;

/// An index on the value at one path, or on the combination of the values at several. The paths are sorted.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Vec<FieldPath>")]
pub(crate) struct Index(Vec<FieldPath>);

/// Why the keys of a payload cannot be listed.
pub(super) enum NoKeys {
    /// It has too many combinations. Such an event is found by [`keys::of_crowded_events`].
    Crowded,
    NotJson(serde_json::Error),
}

/// A payload, a predicate, or a part of either. Both get their keys in the same way, so that every event which a
/// predicate matches has each of that predicate's keys.
pub(super) trait Tree {
    fn as_scalar(&self) -> Option<&Scalar<'_>>;

    /// Calls `visit` with the value of an object's field, or with each item if that value is a list.
    fn visit(&self, field: &str, visit: impl FnMut(&Self) -> Result<(), NoKeys>) -> Result<(), NoKeys>;
}

impl Index {
    pub(crate) fn on_field(name: &str) -> Self {
        Self(vec![FieldPath::field(name)])
    }

    /// None of the paths may overlap another.
    pub(crate) fn on_separate_paths(mut paths: Vec<FieldPath>) -> Self {
        paths.sort_unstable();
        Self(paths)
    }

    pub(crate) fn paths(&self) -> &[FieldPath] {
        &self.0
    }

    /// The name, if this is an index on one top-level field.
    pub(crate) fn as_field(&self) -> Option<&str> {
        let [path] = self.paths() else { return None };
        let [name] = path.names() else { return None };
        Some(name)
    }

    pub(super) fn keys(&self, payload: &impl Tree) -> Result<Vec<i64>, NoKeys> {
        keys_in(payload, &self.0, 0)
    }
}

/// The keys for the `object` that is `depth` steps along each of the paths. That of a combination is the sum of those of
/// its values. Paths that start alike only combine values from the same item of a list.
fn keys_in<T: Tree>(object: &T, paths: &[FieldPath], depth: usize) -> Result<Vec<i64>, NoKeys> {
    let mut combined: Option<Vec<i64>> = None;
    for group in paths.chunk_by(|one, next| one.names()[depth] == next.names()[depth]) {
        let names = group[0].names();
        let mut own = Vec::new();
        object.visit(&names[depth], |value| {
            if names.len() == depth + 1 {
                own.extend(value.as_scalar().and_then(|scalar| keys::of_value(names, scalar)));
            } else {
                own.extend(keys_in(value, group, depth + 1)?);
            }
            Ok(())
        })?;
        if own.is_empty() {
            return Ok(own);
        }
        combined = Some(match combined {
            None => own,
            Some(earlier) => combine(&earlier, &own)?,
        });
    }
    Ok(combined.unwrap_or_default())
}

fn combine(left: &[i64], right: &[i64]) -> Result<Vec<i64>, NoKeys> {
    if left.len() > 1 && right.len() > 1 && left.len().saturating_mul(right.len()) > MOST_COMBINATIONS {
        return Err(NoKeys::Crowded);
    }
    Ok(left.iter().flat_map(|one| right.iter().map(|other| one.wrapping_add(*other))).collect())
}

impl Tree for Node<'_> {
    fn as_scalar(&self) -> Option<&Scalar<'_>> {
        if let Self::Scalar(scalar) = self { Some(scalar) } else { None }
    }

    fn visit(&self, field: &str, mut visit: impl FnMut(&Self) -> Result<(), NoKeys>) -> Result<(), NoKeys> {
        let Some(value) = self.member(field) else { return Ok(()) };
        match Self::parse(value.get()).map_err(NoKeys::NotJson)? {
            Self::Array(items) => {
                items.iter().try_for_each(|item| visit(&Self::parse(item.get()).map_err(NoKeys::NotJson)?))
            }
            value => visit(&value),
        }
    }
}

impl TryFrom<Vec<FieldPath>> for Index {
    type Error = Error;

    fn try_from(mut paths: Vec<FieldPath>) -> Result<Self> {
        if paths.is_empty() {
            return Err(ErrorKind::InvalidInput.error("an index needs at least one path"));
        }
        if paths.iter().any(|path| path.names().len() > limits::MAX_DEPTH) {
            return Err(limits::too_deep());
        }
        paths.sort_unstable();
        FieldPath::check_apart(paths.iter())?;
        Ok(Self(paths))
    }
}

impl fmt::Display for Index {
    /// A top-level field is shown by its plain name.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_field() {
            Some(name) => f.write_str(name),
            None => f.write_str(&self.0.iter().map(FieldPath::to_string).collect::<Vec<_>>().join(" + ")),
        }
    }
}
