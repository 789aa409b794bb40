//! Typed, event-sourced domain models.
