//! The name under which the user's manifest depends on the runtime.
//!
//! Another project publishes a package called `factstr` too, and a crate that is moving from that depends on both. So
//! where there are several, the one that looks most like ours is taken.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Mutex,
    time::SystemTime,
};

use toml_edit::{DocumentMut, Item, TableLike};

const PACKAGE: &str = "factstr";

/// A manifest's folder, with the time at which the manifest was last changed.
type Stamp = (PathBuf, Option<SystemTime>);

/// The runtime's name in the crate that is being compiled. An editor keeps the macros loaded while manifests change.
pub(crate) fn runtime_name() -> String {
    static LAST: Mutex<Option<(Stamp, String)>> = Mutex::new(None);
    let Some(folder) = std::env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from) else {
        return PACKAGE.to_owned();
    };
    let changed_at = folder.join("Cargo.toml").metadata().and_then(|metadata| metadata.modified()).ok();
    let stamp = (folder, changed_at);
    let mut last = LAST.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    match &*last {
        Some((known, name)) if *known == stamp => name.clone(),
        _ => {
            let name = find(&stamp.0).unwrap_or_else(|| PACKAGE.to_owned());
            last.insert((stamp, name)).1.clone()
        }
    }
}

struct Manifest {
    folder: PathBuf,
    document: DocumentMut,
}

impl Manifest {
    fn read(folder: &Path) -> Option<Self> {
        let document = fs::read_to_string(folder.join("Cargo.toml")).ok()?.parse().ok()?;
        Some(Self { folder: folder.to_owned(), document })
    }

    /// Each dependency by its name, for every target, and for tests too.
    fn dependencies(&self) -> impl Iterator<Item = (&str, &Item)> {
        let targets =
            self.document.get("target").and_then(Item::as_table_like).into_iter().flat_map(TableLike::iter);
        let sections = std::iter::once(self.document.as_item()).chain(targets.map(|(_, target)| target));
        let tables =
            sections.flat_map(|section| ["dependencies", "dev-dependencies"].map(|name| section.get(name)));
        tables.flatten().filter_map(Item::as_table_like).flat_map(TableLike::iter)
    }

    /// The manifest that has the workspace's dependencies.
    fn workspace(&self) -> Option<Self> {
        match self.document.get("package").and_then(|package| package.get("workspace")?.as_str()) {
            Some(path) => Self::read(&self.folder.join(path)),
            None => self
                .folder
                .ancestors()
                .filter_map(Self::read)
                .find(|found| found.document.contains_key("workspace")),
        }
    }
}

fn find(folder: &Path) -> Option<String> {
    let manifest = Manifest::read(folder)?;
    let workspace = manifest.workspace();
    let candidates = manifest.dependencies().filter_map(|(name, entry)| {
        let (entry, folder) = match entry.get("workspace").and_then(Item::as_bool) {
            Some(true) => {
                let workspace = workspace.as_ref()?;
                (workspace.document.get("workspace")?.get("dependencies")?.get(name)?, &workspace.folder)
            }
            _ => (entry, &manifest.folder),
        };
        let package = entry.get("package").and_then(Item::as_str).unwrap_or(name);
        (package == PACKAGE).then(|| (likeness(entry, folder), name == PACKAGE, name))
    });
    candidates.max().map(|(.., name)| name.replace('-', "_"))
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    NotOurs,
    Unknown,
    /// It asks for our version, which the other project may have had too.
    OurVersion,
    Ours,
}

/// `folder` is that of the manifest in which the entry stands.
fn likeness(entry: &Item, folder: &Path) -> Likeness {
    if let Some(target) = entry.get("path").and_then(|path| Manifest::read(&folder.join(path.as_str()?))) {
        let has_our_macros = target.dependencies().any(|(name, _)| name == env!("CARGO_PKG_NAME"));
        return if has_our_macros { Likeness::Ours } else { Likeness::NotOurs };
    }
    let Some(requirement) = entry.as_str().or_else(|| entry.get("version")?.as_str()) else {
        return Likeness::Unknown;
    };
    let numbers = requirement.trim_start_matches(['^', '=', '~', ' ']).split('.').take(2);
    if numbers.eq(env!("CARGO_PKG_VERSION").split('.').take(2)) {
        Likeness::OurVersion
    } else {
        Likeness::NotOurs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_package_is_found_beside_its_namesake_in_either_order() {
        let folder = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            fs::create_dir_all(folder.path().join(path)).unwrap();
            fs::write(folder.path().join(path).join("Cargo.toml"), text).unwrap();
        };
        write("ours", "[dependencies]\nfactstr-macros = '0.1'");
        write("theirs", "[dependencies]\nserde = '1'");
        write("", "[workspace.dependencies]\nshared = { package = 'factstr', path = 'ours' }");
        for (ours, theirs, expected) in [
            ("factstr = { path = '../ours' }", "old = { package = 'factstr', version = '0.5' }", "factstr"),
            (
                "factstr = { git = 'https://example.com/a' }",
                "old = { package = 'factstr', git = 'https://example.com/b' }",
                "factstr",
            ),
            (
                "new-one = { package = 'factstr', git = 'https://example.com/a' }",
                "factstr = '0.5.2'",
                "new_one",
            ),
            ("new = { package = 'factstr', path = '../ours' }", "factstr = { path = '../theirs' }", "new"),
            ("new = { package = 'factstr', version = '=0.1.0' }", "factstr = '0.5'", "new"),
            ("shared.workspace = true", "factstr = '0.1'", "shared"),
        ] {
            for lines in [[ours, theirs], [theirs, ours]] {
                write("app", &format!("[dependencies]\n{}", lines.join("\n")));
                assert_eq!(find(&folder.path().join("app")).as_deref(), Some(expected), "{lines:?}");
            }
        }
    }
}
