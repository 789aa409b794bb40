//! Compares whole payloads, in which a top-level field may be read under a former name.

use super::compare::Comparison;
use super::problem::Problem;
use crate::EventSchema;
use crate::shape::{Case, Kind};

impl<'a> Comparison<'_, 'a> {
    pub(super) fn payloads(&mut self, old: &'a EventSchema, new: &'a EventSchema) -> Vec<Problem> {
        let mut problems = dropped_aliases(old, new);
        let is_fresh = |(_, former): &(&str, &str)| !old.field_aliases().any(|(_, known)| known == *former);
        let aliases: Vec<_> = new.field_aliases().filter(is_fresh).collect();
        let old_root = self.old.root();
        let new_root = self.new.root();
        let affected = |case: &Case<'a>| {
            case.kind == Kind::Object
                && aliases.iter().any(|(_, former)| case.loosened().writes(self.old, former))
        };
        if aliases.is_empty() || self.old.cases(&old_root).is_some_and(|cases| !cases.iter().any(affected)) {
            problems.extend(self.terms(&old_root, &new_root));
            return problems;
        }
        problems.extend(self.each_case(&old_root, |this, case| match this.renamed(case, old, &aliases) {
            Ok(case) => this.case(&case, &new_root),
            Err(problem) => vec![problem],
        }));
        problems
    }

    /// The old case as the new code sees it.
    fn renamed(
        &self,
        case: &Case<'a>,
        old: &EventSchema,
        aliases: &[(&'a str, &'a str)],
    ) -> Result<Case<'a>, Problem> {
        let mut renames: Vec<(&str, &str)> = Vec::new();
        let written =
            aliases.iter().filter(|(_, former)| case.kind == Kind::Object && case.writes(self.old, former));
        for &(field, former) in written {
            // The old code never wrote the new name beside the old one if it took them for one field.
            let was_alias = old.field_aliases().any(|pair| pair == (former, field));
            let collides =
                (case.writes(self.old, field) && !was_alias) || renames.iter().any(|(new, _)| *new == field);
            if collides || case.values.is_some() {
                let text =
                    format!("old events may hold both this field and {field:?}, which are now one field");
                return Err(Problem::unproven(text)
                    .or_first("choose a name that old events cannot hold")
                    .under(former));
            }
            renames.push((field, former));
        }
        Ok(case.renamed(renames))
    }
}

/// The old code's aliases stand for events that are older still, and that remain in the log.
fn dropped_aliases(old: &EventSchema, new: &EventSchema) -> Vec<Problem> {
    let read_as =
        |name| new.field_aliases().find(|(_, former)| *former == name).map_or(name, |(field, _)| field);
    let dropped = old.field_aliases().filter(|(field, former)| read_as(*field) != read_as(*former));
    dropped
        .map(|(field, former)| {
            Problem::breaking(format!(
                "this former name of the field {field:?} is no longer read as that field"
            ))
            .fixed_by("keep the alias for as long as the log has events that use it")
            .under(former)
        })
        .collect()
}
