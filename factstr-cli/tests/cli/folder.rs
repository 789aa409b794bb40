//! A folder to run the program in, with the store `store.db` unless a command names another.

use std::{
    fs,
    io::Write,
    path::PathBuf,
    process::{Command, Stdio},
};

use factstr::{EventRecord, Store};
use serde_json::Value;

/// A payload that any trip through `f64`, a sorted map or a C string would change.
pub const EXACT: &str = r#"{"z":340282366920938463463374607431768211455,"odd":9007199254740993,"long":0.10000000000000000000001,"a\u0000":"\u0000"}"#;

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_factstr"));
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path())
            .env("FACTSTR_STORE", "store.db");
        for variable in ["FACTSTR_MASTER_KEY", "FACTSTR_NEW_MASTER_KEY", "FACTSTR_KEY_STORE"] {
            command.env_remove(variable);
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        self.pipe("", arguments)
    }

    pub fn pipe(&self, input: impl AsRef<[u8]>, arguments: &str) -> Outcome {
        Outcome::of(&mut self.command(arguments), input.as_ref())
    }

    /// Appends events, given by type and payload, as one commit.
    pub fn append(&self, events: &[(&str, &str)]) {
        self.pipe(lines(events), "append").ok();
    }

    #[track_caller]
    pub fn records(&self, arguments: &str) -> Vec<EventRecord> {
        let printed = self.run(&format!("query {arguments}")).ok();
        printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn payloads(&self, arguments: &str) -> Vec<String> {
        self.records(arguments).iter().map(|record| record.payload.to_string()).collect()
    }

    #[track_caller]
    pub fn numbers(&self, arguments: &str) -> Vec<u64> {
        self.records(arguments).iter().map(|record| record.sequence_number).collect()
    }

    pub async fn open(&self, name: &str) -> Store {
        Store::open(self.path(name)).await.unwrap()
    }

    pub fn sql(&self, name: &str, statements: &str) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.path(name)).unwrap();
        connection.execute_batch(statements).unwrap();
        connection
    }
}

pub fn lines(events: &[(&str, &str)]) -> String {
    events
        .iter()
        .map(|(name, payload)| format!("{{\"event_type\":\"{name}\",\"payload\":{payload}}}\n"))
        .collect()
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[derive(Debug)]
#[must_use]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            // The program may refuse the input before it has read all of it.
            scope.spawn(move || _ = stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    /// What a command that must succeed has printed.
    #[track_caller]
    pub fn ok(self) -> String {
        self.ends(0, &[]).stdout
    }

    #[track_caller]
    pub fn json(self) -> Vec<Value> {
        self.ends(0, &[]).rows()
    }

    #[track_caller]
    pub fn says(self, message: &str) {
        _ = self.ends(0, &[message]);
    }

    #[track_caller]
    pub fn fails(self, message_parts: &[&str]) {
        _ = self.ends(1, message_parts);
    }

    #[track_caller]
    pub fn wrong_usage(self, message: &str) {
        _ = self.ends(2, &[message]);
    }

    #[track_caller]
    pub fn ends(self, code: i32, message_parts: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        for part in message_parts {
            assert!(self.stderr.contains(part), "{part:?} is not in: {}", self.stderr);
        }
        self
    }

    pub fn rows(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
