//! A child process whose output goes to a file, and that does not outlive its handle.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

pub struct Process {
    child: Child,
    output: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, output: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&output).unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(file)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, output }
    }

    /// Starts one of the jobs in [`crate::workers`].
    pub fn worker(rig: &Path, job: &str, location: &str, seed: u64, output: PathBuf) -> Self {
        Self::start(Command::new(rig).args(["worker", job, location, &seed.to_string()]), output)
    }

    /// Its whole lines so far.
    pub fn lines(&self) -> Vec<String> {
        lines(&self.output)
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for it to succeed, and returns its lines.
    pub async fn finish(mut self) -> Vec<String> {
        crate::eventually("the process ended", async || self.has_ended()).await;
        assert!(self.child.wait().unwrap().success(), "the process failed after {:?}", self.lines().last());
        self.lines()
    }
}

/// A line that a kill has cut short is left out.
pub fn lines(file: &Path) -> Vec<String> {
    fs::read_to_string(file)
        .unwrap()
        .split_inclusive('\n')
        .filter_map(|line| line.strip_suffix('\n'))
        .map(str::to_owned)
        .collect()
}

impl Drop for Process {
    /// Sends SIGKILL.
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
