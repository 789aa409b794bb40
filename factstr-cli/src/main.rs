//! The `factstr` command line: a thin shell over the library's public API, plus the file importers.

mod arguments;
mod backup;
mod commands;
mod exit;
mod import;
mod input;
mod json_text;
mod location;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    match arguments::Arguments::try_parse() {
        Ok(arguments) => exit::after(arguments.run().await),
        Err(error) => exit::after_parsing(&error),
    }
}
