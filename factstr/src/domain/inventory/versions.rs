//! Whether every part of a domain can read every version of its events that the domain knows.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Domain, domain::event::event_type::EventType};

impl Domain {
    /// A sentence for each version that one of the domain's states or subscribers would fail on, or pass over.
    pub(crate) fn unread_versions(&self) -> BTreeSet<String> {
        // Every version of an event, under each of the names that any of them has.
        let mut by_name = BTreeMap::<_, BTreeMap<_, &EventType>>::new();
        for event in &self.events {
            for name in event.names() {
                by_name
                    .entry(name)
                    .or_default()
                    .extend(event.chain().map(|link| ((link.name, link.version), link)));
            }
        }
        let mut problems = BTreeSet::new();
        for (reader, event) in &self.readers {
            let relatives = event.names().filter_map(|name| by_name.get(name)).flat_map(BTreeMap::values);
            for other in relatives {
                if !event.has_name(other.name) || event.chain().all(|link| link.version != other.version) {
                    problems.insert(format!(
                        "{reader:?} reads `{}`, and so cannot read `{}`, which is {:?} version {}; let it take the \
                         newest version, and let that upgrade the older ones",
                        event.rust_name, other.rust_name, other.name, other.version
                    ));
                }
            }
        }
        problems
    }

    /// What may be a mistake in the domain, though it need not be. [`catalog`](Self::catalog) logs these, and
    /// [`Store::audit`](crate::Store::audit) lists them.
    ///
    /// An event whose oldest version is above 1 is one: unless no older one was ever stored, it needs `upgrades`.
    pub fn warnings(&self) -> Vec<String> {
        let oldest =
            self.events.iter().filter_map(|event| event.chain().last()).filter(|event| event.version > 1);
        let warnings: BTreeSet<String> = oldest
            .map(|event| {
                format!(
                    "`{}` is version {} of {:?} but upgrades no older one, so loads fail if any is stored; declare it \
                     with `#[event(upgrades = ...)]`",
                    event.rust_name, event.version, event.name
                )
            })
            .collect();
        warnings.into_iter().collect()
    }
}
