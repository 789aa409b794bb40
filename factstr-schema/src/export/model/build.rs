//! Turns the cases of one event's schema into types.

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use serde_json::{Value, json};

use super::naming::{Declarations, description};
use super::{Check, Field, List, Number, Object, Text, Type};
use crate::catalog::file::sorted;
use crate::schema::document::{Definition, Document};
use crate::schema::formats::TextFormat;
use crate::schema::keywords::constrains;
use crate::shape::{Case, Disjoint, Kind, Length, MAX_CASES, Shapes, Term, TermKey};
use crate::validate::Predicate;

/// Anything nested deeper gets a name, which keeps both our stack and the target's parser within limits.
const MAX_INLINE_DEPTH: usize = 8;
const MAX_TYPES: usize = 100_000;

/// Why the schema cannot be spelled out.
type Outcome<T> = Result<T, String>;

/// The source of a declaration's body.
enum Body<'a> {
    Term(Term<'a>),
    Record(Box<Case<'a>>),
}

struct Builder<'b, 'a> {
    declarations: &'b mut Declarations<'a>,
    shapes: &'b Shapes<'a>,
    disjoint: Disjoint<'b, 'a>,
    /// The document's definitions, by the key of the term that is just that definition.
    definitions: HashMap<TermKey, &'a Definition>,
    known: HashMap<TermKey, Type>,
    /// The terms being spelled out inline, outermost first.
    open: Vec<TermKey>,
    pending: VecDeque<(usize, Body<'a>)>,
    types: usize,
}

/// Fills in the declaration at `position` with the document's root, and declares whatever that needs.
pub(super) fn payload<'a>(
    declarations: &mut Declarations<'a>,
    document: &'a Document,
    position: usize,
) -> Outcome<()> {
    let shapes = &Shapes::new(document);
    let mut builder = Builder {
        declarations,
        shapes,
        disjoint: Disjoint::within(shapes),
        definitions: document
            .definitions()
            .iter()
            .map(|each| (vec![std::ptr::from_ref(&each.schema)], each))
            .collect(),
        known: HashMap::from([(shapes.root().key(), Type::Named(position))]),
        open: Vec::new(),
        pending: VecDeque::from([(position, Body::Term(shapes.root()))]),
        types: 0,
    };
    while let Some((position, body)) = builder.pending.pop_front() {
        let name = builder.declarations.list[position].name.clone();
        builder.declarations.list[position].body = match body {
            Body::Term(term) => builder.spell(&term, &name, true)?,
            Body::Record(case) => builder.object(&case, &name)?,
        };
    }
    Ok(())
}

impl<'a> Builder<'_, 'a> {
    /// The type of a term. `hint` names whatever must be declared for it.
    fn term(&mut self, term: &Term<'a>, hint: &str) -> Outcome<Type> {
        if term.admits_anything() {
            return Ok(Type::Any);
        }
        let key = term.key();
        if let Some(known) = self.known.get(&key) {
            return Ok(known.clone());
        }
        let document = self.shapes.document;
        let definition = self.definitions.get(&key);
        let declared = match definition.and_then(|each| Some((each.name()?, &each.schema))) {
            Some((name, schema)) => Some(self.declarations.share(name, document, schema)),
            None if self.open.contains(&key) || self.open.len() >= MAX_INLINE_DEPTH => {
                Some((self.declarations.declare(hint, None), true))
            }
            None => None,
        };
        let spelled = if let Some((position, is_new)) = declared {
            self.pending.extend(is_new.then(|| (position, Body::Term(term.clone()))));
            Type::Named(position)
        } else {
            self.open.push(key.clone());
            let spelled = self.spell(term, hint, false)?;
            self.open.pop();
            spelled
        };
        Ok(self.known.entry(key).or_insert(spelled).clone())
    }

    fn schema(&mut self, schema: Option<&'a Value>, hint: &str) -> Outcome<Type> {
        self.term(&self.shapes.term(schema), hint)
    }

    fn cases(&self, term: &Term<'a>) -> Outcome<Rc<[Case<'a>]>> {
        self.shapes
            .cases(term)
            .ok_or_else(|| format!("its unions combine into more than {MAX_CASES} alternatives"))
    }

    /// Writes a term out. `is_body` says that it is the whole of the declaration named `hint`.
    fn spell(&mut self, term: &Term<'a>, hint: &str, is_body: bool) -> Outcome<Type> {
        if term.admits_anything() {
            return Ok(Type::Any);
        }
        let cases = self.cases(term)?;
        // Going by the alternatives, where that is exact, keeps the names of the definitions that they refer
        // to.
        if let Some(alternatives) = self.plain_union(term, &cases) {
            let mut members = Vec::new();
            for alternative in alternatives {
                let term = self.shapes.term([alternative]);
                let variant = self.cases(&term)?.first().map(|case| self.variant_name(case, hint, is_body));
                members.push(self.term(&term, variant.as_deref().unwrap_or(hint))?);
            }
            return Ok(Type::union(members));
        }
        let mut members = Vec::new();
        for case in cases.iter() {
            let case = if case.is_conditional() { &case.loosened() } else { case };
            let hint = if cases.len() > 1 { &self.variant_name(case, hint, is_body) } else { hint };
            let checks = self.checks(case, hint)?;
            let alone = cases.len() == 1 && checks.is_empty();
            let plain = if is_record(case) && !(is_body && alone) {
                let name = if is_body && cases.len() == 1 { &format!("{hint}Fields") } else { hint };
                let position = self.declarations.declare(name, own_description(case));
                self.pending.push_back((position, Body::Record(Box::new(case.clone()))));
                Type::Named(position)
            } else {
                self.case(case, hint)?
            };
            members.push(if checks.is_empty() { plain } else { Type::Checked(Box::new(plain), checks) });
        }
        Ok(Type::union(members))
    }

    /// The alternatives, if the term is nothing but a union in which matching any one of them is enough.
    fn plain_union(&self, term: &Term<'a>, cases: &[Case<'a>]) -> Option<&'a [Value]> {
        let [Value::Object(keywords)] = term.schemas() else { return None };
        let mut rules = keywords.iter().filter(|(keyword, _)| constrains(keyword));
        let (keyword, alternatives) = rules.next().filter(|_| rules.next().is_none())?;
        let is_plain = match keyword.as_str() {
            "anyOf" => true,
            "oneOf" => cases.iter().all(|case| self.overlaps(case).is_empty()),
            _ => false,
        };
        alternatives.as_array().filter(|_| is_plain).map(Vec::as_slice)
    }

    /// The excluded schemas that a value of the case might match.
    fn overlaps(&self, case: &Case<'a>) -> Vec<Term<'a>> {
        self.disjoint
            .overlapping_exclusions(case, case)
            .into_iter()
            .map(|schema| self.shapes.term([schema]))
            .collect()
    }

    fn variant_name(&self, case: &Case<'a>, hint: &str, is_body: bool) -> String {
        match case.tag(self.shapes) {
            Some((_, Some(constant))) => format!("{hint} {constant}"),
            Some((field, None)) => format!("{hint} {field}"),
            None if is_body => format!("{hint} Variant"),
            None => hint.to_owned(),
        }
    }

    fn case(&mut self, case: &Case<'a>, hint: &str) -> Outcome<Type> {
        self.types += 1;
        if self.types > MAX_TYPES {
            return Err(format!("it needs more than {MAX_TYPES} types"));
        }
        Ok(match (case.kind, &case.values) {
            (Kind::Null, _) => Type::Null,
            (_, Some(values)) => self.listed(case, values)?,
            (Kind::Boolean, _) => Type::Boolean,
            (Kind::Number, _) => Type::Number(Box::new(Number {
                integer: case.is_integer(),
                format: case.integer_formats().next().map(|format| format.name),
                range: case.extent(),
                multiple_of: case.numbers("multipleOf").collect(),
            })),
            (Kind::String, _) => Type::Text(Text {
                length: case.length(),
                patterns: case.texts("pattern").map(str::to_owned).collect(),
                formats: case.texts("format").filter_map(TextFormat::named).collect(),
            }),
            (Kind::Array, _) => {
                let mut item = |index| self.term(&case.item(self.shapes, index), &format!("{hint} Item"));
                let prefix = (0..case.prefix_len()).map(&mut item).collect::<Outcome<_>>()?;
                let rest = item(case.prefix_len())?;
                Type::List(Box::new(List {
                    prefix,
                    rest,
                    length: case.length(),
                    unique: case.has_unique_items(),
                }))
            }
            (Kind::Object, _) => self.object(case, hint)?,
        })
    }

    /// The listed values that also pass the case's other rules.
    fn listed(&self, case: &Case<'a>, values: &[&Value]) -> Outcome<Type> {
        let mut values: Vec<Value> = values.iter().map(|value| sorted(value)).collect();
        let has_other_rules =
            ["pattern", "format", "multipleOf"].into_iter().any(|keyword| case.has(keyword));
        if has_other_rules || matches!(case.kind, Kind::Array | Kind::Object) {
            let rules = Predicate::new(self.shapes.document, json!({"allOf": case.atoms()}))
                .map_err(|e| e.to_string())?;
            values.retain(|value| rules.accepts(value));
        }
        Ok(if values.is_empty() { Type::NEVER } else { Type::Listed(values) })
    }

    fn object(&mut self, case: &Case<'a>, hint: &str) -> Outcome<Type> {
        let required = case.required();
        let mut fields = Vec::new();
        for name in case.declared().union(&required) {
            let schemas = case.property_schemas(self.shapes, name);
            fields.push(Field {
                name: (*name).to_owned(),
                description: schemas.iter().find_map(|schema| description(schema)).map(str::to_owned),
                required: required.contains(name),
                value: self.term(&self.shapes.term(schemas), &format!("{hint} {name}"))?,
            });
        }
        let entry = format!("{hint} Entry");
        let mut patterns = Vec::new();
        for pattern in case.patterns() {
            let value = case.entry(self.shapes, |other| other == pattern);
            patterns.push((pattern.to_owned(), self.term(&value, &entry)?));
        }
        Ok(Type::Object(Box::new(Object {
            fields,
            patterns,
            rest: self.term(&case.entry(self.shapes, |_| false), &entry)?,
            is_map: case.is_map(),
            names: self.term(&self.shapes.term(case.all("propertyNames")), &format!("{hint} Key"))?,
            length: case.length(),
        })))
    }

    fn checks(&mut self, case: &Case<'a>, hint: &str) -> Outcome<Vec<Check>> {
        let hint = &format!("{hint} Rule");
        let mut checks = Vec::new();
        for excluded in self.overlaps(case) {
            let condition = self.term(&excluded, hint)?;
            checks.push(Check::Conditional { condition, then: Type::NEVER, otherwise: Type::Any });
        }
        for atom in case.atoms() {
            if atom.contains_key("if") {
                let mut part = |keyword| self.schema(atom.get(keyword), hint);
                checks.push(Check::Conditional {
                    condition: part("if")?,
                    then: part("then")?,
                    otherwise: part("else")?,
                });
            }
            if case.kind == Kind::Array && atom.contains_key("contains") {
                let limit = |keyword| atom.get(keyword).and_then(Value::as_u64);
                let count = Length { min: limit("minContains").unwrap_or(1), max: limit("maxContains") };
                checks.push(Check::Contains { item: self.schema(atom.get("contains"), hint)?, count });
            }
        }
        for (property, dependent) in case.dependencies().into_iter().filter(|_| case.kind == Kind::Object) {
            let property = property.to_owned();
            checks.push(match dependent.as_array() {
                Some(names) => Check::Needs {
                    property,
                    others: names.iter().filter_map(Value::as_str).map(Into::into).collect(),
                },
                None => Check::Implies { property, object: self.schema(Some(dependent), hint)? },
            });
        }
        Ok(checks)
    }
}

fn is_record(case: &Case<'_>) -> bool {
    case.kind == Kind::Object
        && case.values.is_none()
        && !(case.declared().is_empty() && case.required().is_empty())
}

/// The innermost description, which for a variant is its own and not that of its enum.
fn own_description<'a>(case: &Case<'a>) -> Option<&'a str> {
    case.texts("description").last()
}
