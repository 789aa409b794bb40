//! The command line's parsers, which are compiled from its sources since it has no library.

#[path = "../../factstr-cli/src/json_text.rs"]
pub mod json_text;

#[path = "../../factstr-cli/src/input"]
pub mod input {
    pub mod csv;
    pub mod json;
    mod row;
    mod text;
    pub mod time;

    pub use row::{Field, Place, Row};
    pub use text::Text;

    type Bytes = Box<dyn std::io::Read>;

    const SQLITE_START: &[u8] = b"SQLite format 3\0";

    /// Leaves gzip out, which is not our parser.
    fn unpack(mut bytes: Bytes) -> anyhow::Result<(Vec<u8>, Bytes)> {
        let mut all = Vec::new();
        bytes.read_to_end(&mut all)?;
        Ok((all.clone(), Box::new(std::io::Cursor::new(all))))
    }
}

mod terminal {
    pub fn note(_message: impl std::fmt::Display) {}

    pub fn count(number: usize, noun: &str) -> String {
        format!("{number} {noun}")
    }
}

/// The options that these flags give, if they are valid.
pub fn options<T: clap::Args>(flags: &str) -> Option<T> {
    let command = T::augment_args(clap::Command::new("fuzz").no_binary_name(true));
    T::from_arg_matches(&command.try_get_matches_from(flags.split_terminator('\t')).ok()?).ok()
}
