//! How the program ends: the last message and the exit code.

use std::{fmt, process::ExitCode};

use clap::error::ContextKind;
use factstr::ErrorKind;

use crate::terminal::{self, ClosedPipe};

const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;
const CONFLICT: u8 = 3;

#[derive(Debug)]
struct Usage(String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// A mistake in the arguments that clap cannot see.
pub fn usage(message: impl fmt::Display) -> anyhow::Error {
    Usage(message.to_string()).into()
}

pub fn after(result: anyhow::Result<()>) -> ExitCode {
    let error = match result {
        Err(error) if !error.is::<ClosedPipe>() => error,
        _ => return ExitCode::SUCCESS,
    };
    terminal::complain(&format!("error: {error:#}"));
    ExitCode::from(match error.downcast_ref::<factstr::Error>().map(factstr::Error::kind) {
        Some(ErrorKind::Conflict) => CONFLICT,
        _ if error.is::<Usage>() => WRONG_USAGE,
        _ => FAILED,
    })
}

/// For the likely guesses that clap has no advice for.
fn tip(error: &clap::Error) -> Option<&'static str> {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    if context(ContextKind::InvalidSubcommand) == "dead-letters" {
        return Some("use `factstr subscribers dead-letters`");
    }
    let is_stray_file = error.kind() == clap::error::ErrorKind::UnknownArgument
        && !context(ContextKind::InvalidArg).starts_with('-');
    (is_stray_file && context(ContextKind::Usage).contains(" export "))
        .then_some("name the place to write to with --out")
}

/// clap's errors quote the arguments, which may hold a password, so it does not print them itself.
pub fn after_parsing(error: &clap::Error) -> ExitCode {
    if error.use_stderr() {
        terminal::complain(error.to_string().trim_end());
        if let Some(tip) = tip(error) {
            terminal::complain(&format!("tip: {tip}"));
        }
        return ExitCode::from(WRONG_USAGE);
    }
    _ = error.print();
    ExitCode::SUCCESS
}
