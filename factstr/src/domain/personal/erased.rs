//! The event that records an erasure.

use serde::{Deserialize, Serialize};

use crate::{Event, JsonSchema};

/// The personal data of one subject has been erased.
// The paragraph above is this event's description in catalogs, so the rest of its documentation is added below.
#[cfg_attr(
    doc,
    doc = "
[`PersonalData::erase`](crate::PersonalData::erase) appends it, and an ordinary append cannot. Give each read model and reactor that keeps personal data
an `#[on]` method for it, which removes the subject's data from wherever that has put it."
)]
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "factstr.subject-erased")]
#[non_exhaustive]
pub struct SubjectErased {
    /// The kind of the subject's id, such as `patient_id`.
    pub kind: String,
    /// The id: a string's content, or an integer's digits.
    pub id: String,
}
