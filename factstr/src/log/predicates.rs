//! Writing the payload predicates that ask for values at paths.

use serde_json::Value;

use super::Payload;

/// One field on the way to a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Step<'a> {
    pub(crate) name: &'a str,
    pub(crate) form: Form,
}

/// Whether a field holds what comes next by itself, or in a list. A predicate must say which.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Form {
    Single,
    List,
    Either,
}

/// The predicates of which one matches if a payload has each of the values at its path. Paths that start alike must
/// hold in the same item of a list. No path may lead through the end of another.
pub(crate) fn for_values(mut values: Vec<(&[Step<'_>], &Payload)>) -> Vec<Payload> {
    values.sort_by_key(|&(path, _)| path);
    objects(&values, 0).iter().map(|text| Payload::from_json_unchecked(text)).collect()
}

/// The alternatives for the object that is `depth` steps along each of the sorted paths.
fn objects(values: &[(&[Step<'_>], &Payload)], depth: usize) -> Vec<String> {
    let mut starts = vec![String::new()];
    for group in values.chunk_by(|(one, _), (next, _)| one[depth].name == next[depth].name) {
        let (path, value) = group[0];
        let Step { name, form } = path[depth];
        let name = Value::from(name);
        let contents =
            if path.len() == depth + 1 { vec![value.to_string()] } else { objects(group, depth + 1) };
        let mut longer = Vec::new();
        for start in &starts {
            let separator = if start.is_empty() { '{' } else { ',' };
            for content in &contents {
                if form != Form::List {
                    longer.push(format!("{start}{separator}{name}:{content}"));
                }
                if form != Form::Single {
                    longer.push(format!("{start}{separator}{name}:[{content}]"));
                }
            }
        }
        starts = longer;
    }
    starts.iter_mut().for_each(|text| text.push('}'));
    starts
}
