//! Random schemas, small changes to them, and values that code with such a schema might write.
//!
//! Names and numbers come from tiny sets, so that unrelated parts often collide.

use std::collections::HashMap;

use factstr_schema::Validator;
use fastrand::Rng;
use serde_json::{Map, Value, json};

const NAMES: [&str; 4] = ["a", "b", "ab", "c"];
const PATTERNS: [&str; 3] = ["^a", "b$", "^c"];
const TYPES: [&str; 7] = ["null", "boolean", "integer", "number", "string", "array", "object"];

pub struct Random {
    pub rng: Rng,
    /// The compiled alternatives of the one root schema that values are written for, by their text.
    alternatives: HashMap<String, Validator>,
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), alternatives: HashMap::new() }
    }

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())].clone()
    }

    fn several(
        &mut self,
        count: std::ops::Range<usize>,
        mut make: impl FnMut(&mut Self) -> Value,
    ) -> Vec<Value> {
        (0..self.rng.usize(count)).map(|_| make(self)).collect()
    }

    fn keyed(&mut self, keys: &[&str], mut make: impl FnMut(&mut Self) -> Value) -> Map<String, Value> {
        let kept: Vec<_> = keys.iter().filter(|_| self.rng.bool()).collect();
        kept.into_iter().map(|key| (key.to_string(), make(self))).collect()
    }

    fn names(&mut self) -> Value {
        NAMES.into_iter().filter(|_| self.rng.u8(..4) == 0).collect()
    }

    fn scalar(&mut self, kind: &str) -> Value {
        match kind {
            "null" => Value::Null,
            "boolean" => self.rng.bool().into(),
            "integer" => self.pick(&[-1, 0, 1, 2, 3, 4, 200, 300]).into(),
            "number" if self.rng.bool() => self.pick(&[-0.5, 0.5, 2.5]).into(),
            "number" => self.scalar("integer"),
            _ => self.pick(&["", "a", "b", "ab", "c", "cab", "1.2.3.4"]).into(),
        }
    }

    fn anything(&mut self, depth: usize) -> Value {
        match self.pick(&TYPES[..if depth == 0 { 5 } else { 7 }]) {
            "array" => self.several(0..3, |this| this.anything(depth - 1)).into(),
            "object" => self.keyed(&NAMES, |this| this.anything(depth - 1)).into(),
            kind => self.scalar(kind),
        }
    }

    /// The schema of a property or item, which may refer back to the root.
    fn part(&mut self, depth: usize) -> Value {
        match self.rng.u8(..12) {
            0 => json!({"$ref": "#"}),
            1 => self.rng.bool().into(),
            _ => self.schema(depth.saturating_sub(1)),
        }
    }

    pub fn schema(&mut self, depth: usize) -> Value {
        let mut schema = match self.rng.u8(..if depth == 0 { 6 } else { 14 }) {
            0..5 => json!({"type": self.pick(&TYPES[..5])}),
            5 => json!({"enum": self.several(1..4, |this| this.anything(0))}),
            6 => json!({"type": "array", "items": self.part(depth)}),
            7..11 => {
                json!({"type": "object", "properties": self.keyed(&NAMES, |this| this.part(depth)), "required": self.names()})
            }
            _ => {
                json!({self.pick(&["anyOf", "oneOf", "oneOf", "allOf"]): self.several(1..4, |this| this.schema(depth - 1))})
            }
        };
        for _ in 0..self.rng.u8(..3) {
            self.add_rule(&mut schema, depth);
        }
        schema
    }

    fn add_rule(&mut self, schema: &mut Value, depth: usize) {
        let choices: &[&str] = match schema["type"].as_str() {
            _ if self.rng.u8(..8) == 0 => &["not", "if", "then", "else", "type"],
            Some("integer" | "number") => {
                &["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf", "format"]
            }
            Some("string") => &["minLength", "maxLength", "pattern", "format"],
            Some("array") => &["minItems", "maxItems", "uniqueItems", "prefixItems", "items", "contains"],
            Some("object") => &[
                "required",
                "additionalProperties",
                "unevaluatedProperties",
                "patternProperties",
                "minProperties",
                "maxProperties",
                "propertyNames",
                "dependentRequired",
            ],
            _ => &["description", "description", "unevaluatedProperties"],
        };
        let keyword = self.pick(choices);
        schema[keyword] = match keyword {
            "type" => json!([self.pick(&TYPES[..3]), self.pick(&TYPES[3..])]),
            "not" | "if" | "then" | "else" => self.schema(depth.saturating_sub(1)),
            "minimum" | "maximum" | "exclusiveMinimum" | "exclusiveMaximum" => self.scalar("number"),
            "multipleOf" => self.rng.u8(1..5).into(),
            "format" if schema["type"] == "string" => "ipv4".into(),
            "format" => self.pick(&["int8", "uint8", "int32"]).into(),
            "pattern" | "description" => self.pick(&PATTERNS).into(),
            "uniqueItems" => self.rng.bool().into(),
            "prefixItems" => self.several(1..3, |this| this.part(depth)).into(),
            "required" => self.names(),
            "dependentRequired" => json!({self.pick(&NAMES): self.names()}),
            "patternProperties" => self.keyed(&PATTERNS, |this| this.part(depth)).into(),
            "propertyNames" => json!({"maxLength": self.rng.u8(1..3)}),
            "additionalProperties" | "unevaluatedProperties" if self.rng.bool() => false.into(),
            _ if keyword.starts_with("min") || keyword.starts_with("max") => self.rng.u8(..4).into(),
            _ => self.part(depth),
        };
    }

    /// Changes one place in a schema.
    pub fn mutate(&mut self, schema: &mut Value) {
        let Some(keywords) = schema.as_object_mut() else { return *schema = self.schema(1) };
        let mut parts: Vec<&mut Value> = Vec::new();
        for (keyword, value) in keywords.iter_mut() {
            match (keyword.as_str(), value) {
                ("properties" | "patternProperties", Value::Object(named)) => {
                    parts.extend(named.values_mut())
                }
                ("anyOf" | "oneOf" | "allOf" | "prefixItems", Value::Array(list)) => parts.extend(list),
                ("dependentRequired" | "propertyNames", _) => {}
                (_, value) => parts.extend(Some(value).filter(|value| value.is_object())),
            }
        }
        if !parts.is_empty() && self.rng.u8(..3) > 0 {
            let index = self.rng.usize(..parts.len());
            return self.mutate(parts[index]);
        }
        match (self.rng.u8(..6), self.rng.choice(keywords.keys().cloned().collect::<Vec<_>>())) {
            (0 | 1, Some(keyword)) => drop(keywords.remove(&keyword)),
            (2, _) => *schema = json!({self.pick(&["anyOf", "oneOf"]): [schema, self.schema(1)]}),
            (3, _) if keywords.contains_key("properties") => {
                schema["properties"][self.pick(&NAMES)] = self.part(1)
            }
            _ => self.add_rule(schema, 1),
        }
    }

    /// A value that may well be invalid, but whose objects have only what their schemas provide for.
    pub fn written(&mut self, root: &Value, schema: &Value, depth: usize) -> Option<Value> {
        let (mut parts, mut chosen) = (Vec::new(), Vec::new());
        self.collect(root, schema, &mut parts, &mut chosen);
        let value = self.written_for(root, &parts, depth)?;
        // A value that only passes as another alternative is not one that any variant writes.
        let fits = |alternative: &&Value| {
            let compile = |_: &String| {
                let text = json!({"allOf": [alternative], "$defs": {"root": root}}).to_string();
                Validator::new(&serde_json::from_str(&text.replace("\"#\"", "\"#/$defs/root\"")).unwrap())
                    .unwrap()
            };
            self.alternatives
                .entry(alternative.to_string())
                .or_insert_with_key(compile)
                .validate(&value)
                .is_ok()
        };
        chosen.iter().all(fits).then_some(value)
    }

    fn written_for(&mut self, root: &Value, parts: &[&Value], depth: usize) -> Option<Value> {
        let all = |keyword: &'static str| parts.iter().filter_map(move |part| part.get(keyword));
        if let Some(values) = all("enum").find_map(Value::as_array) {
            return Some(self.pick(values));
        }
        let kind = match all("type").next() {
            Some(Value::Array(kinds)) => self.pick(kinds),
            Some(kind) => kind.clone(),
            None => self.pick(&TYPES).into(),
        };
        let of = |this: &mut Self, schemas: Vec<&Value>| {
            this.written(root, &json!({"allOf": schemas}), depth.checked_sub(1)?)
        };
        match kind.as_str()? {
            "array" => (0..self.rng.usize(..4))
                .map(|index| {
                    of(
                        self,
                        parts.iter().filter_map(|p| p["prefixItems"].get(index).or(p.get("items"))).collect(),
                    )
                })
                .collect(),
            "object" => {
                let mut object = Map::new();
                for name in NAMES.into_iter().chain(["cb", "d"]) {
                    let required = all("required")
                        .any(|names| names.as_array().is_some_and(|n| n.contains(&name.into())));
                    let schemas: Vec<_> =
                        parts.iter().flat_map(|part| property_schemas(part, name)).collect();
                    let rest: Vec<_> = all("unevaluatedProperties").filter(|_| schemas.is_empty()).collect();
                    let schemas = [schemas, rest].concat();
                    let is_free = ["type", "properties", "patternProperties"]
                        .into_iter()
                        .all(|k| all(k).next().is_none());
                    let is_possible = (is_free || !schemas.is_empty()) && !schemas.contains(&&json!(false));
                    if required || (is_possible && self.rng.u8(..3) == 0) {
                        object.insert(name.to_owned(), of(self, schemas)?);
                    }
                }
                Some(object.into())
            }
            kind => Some(self.scalar(kind)),
        }
    }

    /// The schemas that apply along one random way through the unions.
    fn collect<'a>(
        &mut self,
        root: &'a Value,
        schema: &'a Value,
        parts: &mut Vec<&'a Value>,
        chosen: &mut Vec<&'a Value>,
    ) {
        parts.push(schema);
        let list = |keyword: &str| schema[keyword].as_array().into_iter().flatten().collect::<Vec<_>>();
        let alternatives: Vec<_> =
            ["anyOf", "oneOf"].into_iter().filter_map(|key| self.rng.choice(list(key))).collect();
        chosen.extend(&alternatives);
        for part in list("allOf").into_iter().chain(alternatives).chain(schema.get("$ref").map(|_| root)) {
            self.collect(root, part, parts, chosen);
        }
    }
}

fn property_schemas<'a>(schema: &'a Value, name: &str) -> Vec<&'a Value> {
    let matches = |pattern: &&str| {
        pattern.strip_prefix('^').map_or(name.ends_with('b'), |start| name.starts_with(start))
    };
    let patterned =
        PATTERNS.into_iter().filter(matches).filter_map(|pattern| schema["patternProperties"].get(pattern));
    let own: Vec<_> = schema["properties"].get(name).into_iter().chain(patterned).collect();
    if own.is_empty() { schema.get("additionalProperties").into_iter().collect() } else { own }
}
