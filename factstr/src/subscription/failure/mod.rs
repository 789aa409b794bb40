//! What happens after a handler has failed on an event.

pub(super) mod attempts;
pub(super) mod dead_letter;
