//! The macros of factstr.
