//! Decides whether new code reads everything that old code could write.

mod aliases;
mod compare;
mod objects;
mod problem;
mod report;
mod values;

pub use report::{Finding, FindingKind, Report};

use self::compare::Comparison;
use self::problem::Problem;
use crate::schema::document::Document;
use crate::shape::Shapes;
use crate::{Catalog, EventSchema};

/// Checks that code with the catalog `new` reads every event that code with the catalog `old` could write.
///
/// Old code is taken to write only the properties that its schema declares, unless the schema is a map or
/// admits anything, and to write integers without a fraction. What cannot be proven safe is a finding too.
///
/// ```
/// use factstr_schema::{Catalog, EventSchema, check};
/// use serde_json::json;
///
/// let with_amount = |format| {
///     let amount = json!({"type": "integer", "format": format});
///     let schema = json!({"type": "object", "properties": {"amount": amount}});
///     Catalog::new([EventSchema::new("Deposited", 1, schema)], [])
/// };
/// let (narrow, wide) = (with_amount("uint32")?, with_amount("uint64")?);
///
/// assert!(check(&narrow, &wide).is_safe());
/// assert_eq!(check(&wide, &narrow).findings()[0].path(), "/amount");
/// # Ok::<(), factstr_schema::CatalogError>(())
/// ```
#[must_use]
pub fn check(old: &Catalog, new: &Catalog) -> Report {
    let mut findings = Vec::new();
    for event in old.events() {
        let mut compared = Vec::new();
        for name in event.stored_names() {
            let problems = match new.event(name, event.version()) {
                Some(reader) if compared.contains(&reader.name()) => continue,
                Some(reader) => {
                    compared.push(reader.name());
                    [
                        changed_ids(event, reader),
                        changed_personal(event, reader),
                        changed_payload(event, reader),
                    ]
                    .concat()
                }
                None => vec![removed(name, event, new)],
            };
            findings.extend(problems.into_iter().map(|problem| Finding::new(name, event.version(), problem)));
        }
        findings.extend(lost_upgrade(event, new));
    }
    Report { findings }
}

fn removed(name: &str, old: &EventSchema, new: &Catalog) -> Problem {
    if name != old.name() {
        Problem::breaking(format!("this former name of {:?} is no longer read", old.name()))
            .fixed_by("keep the alias for as long as the log has events of that name")
    } else if new.events().iter().flat_map(EventSchema::stored_names).any(|other| other == name) {
        Problem::breaking("this version was removed")
            .fixed_by("keep its type, and upgrade from it in the next version")
    } else {
        Problem::breaking("this event was removed")
            .fixed_by("keep the event; if it was renamed, give the new one the old name as an alias")
    }
}

/// Handlers see only the newest version, so an older one that no longer leads to it is passed over.
fn lost_upgrade(old: &EventSchema, new: &Catalog) -> Option<Finding> {
    let (name, version) = old.upgrades_from()?;
    // If either entry is gone, that is a finding already.
    let source = new.event(name, version)?;
    let target = new.event(old.name(), old.version())?;
    let chain = std::iter::successors(Some(target), |link| {
        let (name, version) = link.upgrades_from()?;
        new.event(name, version)
    });
    // A chain in a file may be a loop.
    if chain.take(new.events().len()).any(|link| std::ptr::eq(link, source)) {
        return None;
    }
    let text = format!("it is no longer upgraded to {:?} version {}", old.name(), old.version());
    let problem =
        Problem::breaking(text).fixed_by("keep the upgrade for as long as the log has this version");
    Some(Finding::new(name, version, problem))
}

fn changed_ids(old: &EventSchema, new: &EventSchema) -> Vec<Problem> {
    let lost = old.id_paths().filter(|id| !new.id_paths().any(|other| other == *id));
    lost.map(|(kind, path)| {
        let problem = Problem::breaking(format!(
            "the field is no longer the id {kind:?}, so queries by that id miss old events"
        ))
        .fixed_by(format!(
            "keep it marked as the id {kind:?}; if it was renamed, keep its old name as an alias"
        ));
        path.iter().rev().fold(problem, |problem, field| problem.under(field))
    })
    .collect()
}

/// A field may become personal, since its old values can still be read. One that has been must stay so, for the same subject.
fn changed_personal(old: &EventSchema, new: &EventSchema) -> Vec<Problem> {
    let new_name =
        |name| new.field_aliases().find(|(_, former)| *former == name).map_or(name, |(field, _)| field);
    let problems = old.personal().filter_map(|(field, subject)| {
        let now = new.personal().find(|(other, _)| *other == new_name(field)).map(|(_, subject)| subject);
        let text = match now {
            None => "the field is no longer personal, so its erased values cannot be read",
            Some(now) if now != new_name(subject) || new.subject_kind(now) != old.subject_kind(subject) => {
                "the field has another subject, and its stored values are sealed for the old one"
            }
            Some(_) => return None,
        };
        Some(Problem::breaking(text).under(field))
    });
    problems.collect()
}

fn changed_payload(old: &EventSchema, new: &EventSchema) -> Vec<Problem> {
    let (old_document, new_document) = match (Document::new(old.schema()), Document::new(new.schema())) {
        (Ok(old), Ok(new)) => (old, new),
        (Err(error), _) | (_, Err(error)) => return vec![Problem::unproven(error.to_string())],
    };
    let old_shapes = Shapes::new(&old_document);
    let new_shapes = Shapes::new(&new_document);
    Comparison::new(&old_shapes, &new_shapes).payloads(old, new)
}
