//! What a disk would hold if the power failed: everything that was synced, and any part of what was not.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
};

/// A write reaches the disk in pieces of this size, each whole or not at all.
const SECTOR: usize = 512;

/// The content of each file of a folder, by its name.
pub type Image = BTreeMap<OsString, Vec<u8>>;

pub enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Truncate(usize),
}

/// When the power fails: just before so many more changes, or so many more syncs, have been made.
pub enum Fuse {
    Changes(u32),
    Syncs(u32),
}

/// The moment of a power cut.
pub struct Cut {
    pub image: Image,
    /// What the clients had written down by then.
    pub lines: Vec<String>,
    /// Whether the database file had changes that were not synced, so that a checkpoint was under way.
    pub during_checkpoint: bool,
}

#[derive(Default)]
struct File {
    synced: Vec<u8>,
    unsynced: Vec<Change>,
}

pub struct Disk {
    files: BTreeMap<OsString, File>,
    random: fastrand::Rng,
    pub fuse: Option<Fuse>,
    pub cut: Option<Cut>,
    pub lines: Vec<String>,
    /// Connections to this disk are told `synchronous = OFF` where they ask for `FULL`.
    pub turns_syncing_off: bool,
    /// The locks, by handle and kind, that keep other connections from committing.
    pub write_locks: HashSet<(usize, LockKind)>,
    /// How often a page went into the database file with such a lock held, and without.
    pub locked_page_writes: u64,
    pub unlocked_page_writes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum LockKind {
    Wal,
    WholeDatabase,
}

pub const DATABASE: &str = "store.db";

impl Disk {
    pub fn new(image: Image, seed: u64, turns_syncing_off: bool) -> Self {
        Self {
            files: image
                .into_iter()
                .map(|(name, synced)| (name, File { synced, unsynced: Vec::new() }))
                .collect(),
            random: fastrand::Rng::with_seed(seed),
            fuse: None,
            cut: None,
            lines: Vec::new(),
            turns_syncing_off,
            write_locks: HashSet::new(),
            locked_page_writes: 0,
            unlocked_page_writes: 0,
        }
    }

    pub fn change(&mut self, name: &OsString, change: Change) {
        match &mut self.fuse {
            Some(Fuse::Changes(0)) => self.fail(),
            Some(Fuse::Changes(left)) => *left -= 1,
            _ => {}
        }
        if name == DATABASE {
            let is_locked = !self.write_locks.is_empty();
            *(if is_locked { &mut self.locked_page_writes } else { &mut self.unlocked_page_writes }) += 1;
        }
        self.files.entry(name.clone()).or_default().unsynced.push(change);
    }

    pub fn sync(&mut self, name: &OsString) {
        match &mut self.fuse {
            Some(Fuse::Syncs(0)) => self.fail(),
            Some(Fuse::Syncs(left)) => *left -= 1,
            _ => {}
        }
        let file = self.files.entry(name.clone()).or_default();
        for change in std::mem::take(&mut file.unsynced) {
            apply(&mut file.synced, &change, || true);
        }
    }

    pub fn remove(&mut self, name: &OsString) {
        self.files.remove(name);
    }

    /// Notes what survives. The program runs on, but nothing that it does from here on counts.
    fn fail(&mut self) {
        let chance = [0.0, 0.5, 0.95][self.random.usize(..3)];
        let mut image = Image::new();
        for (name, file) in &self.files {
            let content = image.entry(name.clone()).or_insert(file.synced.clone());
            for change in &file.unsynced {
                apply(content, change, || self.random.f64() < chance);
            }
        }
        let during_checkpoint =
            self.files.get(&OsString::from(DATABASE)).is_some_and(|file| !file.unsynced.is_empty());
        self.fuse = None;
        self.cut = Some(Cut { image, lines: self.lines.clone(), during_checkpoint });
    }
}

fn apply(content: &mut Vec<u8>, change: &Change, mut survives: impl FnMut() -> bool) {
    match change {
        Change::Truncate(length) if survives() => content.resize(*length, 0),
        Change::Truncate(_) => {}
        Change::Write { offset, bytes } => {
            let mut start = *offset;
            while start < offset + bytes.len() {
                let end = (start / SECTOR * SECTOR + SECTOR).min(offset + bytes.len());
                if survives() {
                    content.resize(content.len().max(end), 0);
                    content[start..end].copy_from_slice(&bytes[start - offset..end - offset]);
                }
                start = end;
            }
        }
    }
}
