//! The numbers that a case admits.

use std::fmt;

use crate::schema::number::Exact;

/// One end of a range.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Bound {
    pub(crate) value: Exact,
    pub(crate) exclusive: bool,
}

impl Bound {
    pub(crate) fn inclusive(value: Exact) -> Self {
        Self { value, exclusive: false }
    }

    /// The nearest whole number inside the bound, where `inward` is 1 for a minimum and -1 for a maximum.
    fn whole(self, inward: i128) -> Self {
        match self.value {
            Exact::Int(int) if self.exclusive => {
                int.checked_add(inward).map_or(self, |int| Self::inclusive(Exact::Int(int)))
            }
            Exact::Float(float) if float.fract() != 0.0 => {
                Self::inclusive(Exact::from_float(if inward > 0 { float.ceil() } else { float.floor() }))
            }
            _ => self,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Range {
    pub(crate) min: Option<Bound>,
    pub(crate) max: Option<Bound>,
}

impl Range {
    pub(crate) fn between(min: Exact, max: Exact) -> Self {
        Self { min: Some(Bound::inclusive(min)), max: Some(Bound::inclusive(max)) }
    }

    pub(crate) fn intersect(self, other: Self) -> Self {
        let tighter = |a: Option<Bound>, b: Option<Bound>, inside: fn(&Exact, &Exact) -> bool| match (a, b) {
            (Some(a), Some(b)) if inside(&a.value, &b.value) || (a.value == b.value && a.exclusive) => {
                Some(a)
            }
            _ => b.or(a),
        };
        Self { min: tighter(self.min, other.min, Exact::gt), max: tighter(self.max, other.max, Exact::lt) }
    }

    /// The same integers, between inclusive bounds.
    pub(crate) fn whole(self) -> Self {
        Self { min: self.min.map(|min| min.whole(1)), max: self.max.map(|max| max.whole(-1)) }
    }

    pub(crate) fn is_empty(self) -> bool {
        self.min.zip(self.max).is_some_and(|(min, max)| {
            min.value > max.value || (min.value == max.value && (min.exclusive || max.exclusive))
        })
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.intersect(other) == other
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let min = self.min.map(|b| format!("{} {}", if b.exclusive { "above" } else { "at least" }, b.value));
        let max = self.max.map(|b| format!("{} {}", if b.exclusive { "below" } else { "at most" }, b.value));
        let ends: Vec<String> = min.into_iter().chain(max).collect();
        if ends.is_empty() { f.write_str("unlimited") } else { f.write_str(&ends.join(" and ")) }
    }
}
