//! Tests for your domain, your catalog and your backend. Everything here reports a failure by panicking.

mod catalog;
#[cfg(feature = "conformance")]
pub mod conformance;
#[cfg(not(target_family = "wasm"))]
mod scenario;

pub use catalog::assert_catalog;
#[cfg(not(target_family = "wasm"))]
pub use scenario::{Commands, Outcome, Scenario};

/// The lines of both texts, with `-` on those only expected and `+` on those only found.
fn diff(expected: &str, found: &str) -> String {
    similar::TextDiff::from_lines(expected, found)
        .unified_diff()
        .context_radius(8)
        .header("expected", "found")
        .to_string()
}
