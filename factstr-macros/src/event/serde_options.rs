//! What serde will do with an item, as far as the stored names depend on it.

use serde_derive_internals::attr::RenameRule;
use syn::{Attribute, Meta, Token, punctuated::Punctuated};

use crate::tokens;

/// The entries of every `#[serde(...)]`, or every `#[schemars(...)]`. Mistakes in them are left to their owner.
#[derive(Clone)]
pub(super) struct SerdeOptions(pub(super) Vec<Meta>);

fn entries(list: &syn::MetaList) -> Punctuated<Meta, Token![,]> {
    list.parse_args_with(Punctuated::parse_terminated).unwrap_or_default()
}

impl SerdeOptions {
    pub(super) fn read(owner: &str, attributes: &[Attribute]) -> Self {
        let lists = attributes.iter().filter(|attribute| attribute.path().is_ident(owner));
        Self(lists.filter_map(|attribute| attribute.meta.require_list().ok()).flat_map(entries).collect())
    }

    /// The first entry with one of the keys.
    pub(super) fn find(&self, keys: &[&str]) -> Option<&Meta> {
        self.0.iter().find(|entry| keys.iter().any(|key| entry.path().is_ident(key)))
    }

    pub(super) fn all(&self, key: &str) -> Vec<String> {
        let pairs = self
            .0
            .iter()
            .filter(|entry| entry.path().is_ident(key))
            .filter_map(|entry| entry.require_name_value().ok());
        pairs.filter_map(|pair| tokens::string(&pair.value)).collect()
    }

    /// The value of `key = "..."`, or of `key(direction = "...")`.
    fn towards(&self, key: &str, direction: &str) -> Option<String> {
        // Each direction may have an entry of its own.
        self.0.iter().filter(|entry| entry.path().is_ident(key)).find_map(|entry| match entry {
            Meta::List(list) => Self(entries(list).into_iter().collect()).all(direction).pop(),
            _ => self.all(key).pop(),
        })
    }

    pub(super) fn text(&self, key: &str) -> Option<String> {
        self.towards(key, "serialize")
    }

    /// A field's name when serde goes in `direction`, under its container's options.
    pub(super) fn field_name(&self, container: &Self, rust_name: &str, direction: &str) -> String {
        self.towards("rename", direction).unwrap_or_else(|| {
            renamed(container.towards("rename_all", direction), rust_name, RenameRule::apply_to_field)
        })
    }

    /// A variant's name, under its enum's options.
    pub(super) fn variant_name(&self, container: &Self, rust_name: &str) -> String {
        self.text("rename")
            .unwrap_or_else(|| renamed(container.text("rename_all"), rust_name, RenameRule::apply_to_variant))
    }
}

/// Applies the value of `rename_all` with serde's own code.
fn renamed(rule: Option<String>, rust_name: &str, apply: fn(RenameRule, &str) -> String) -> String {
    let starts_with_ascii = rust_name.trim_start_matches('_').starts_with(|first: char| first.is_ascii());
    match rule.and_then(|rule| RenameRule::from_str(&rule).ok()) {
        // serde's code would panic. It only makes an ASCII letter lower case, so the result is that of this rule.
        Some(RenameRule::CamelCase) if !starts_with_ascii => apply(RenameRule::PascalCase, rust_name),
        Some(rule) => apply(rule, rust_name),
        None => rust_name.to_owned(),
    }
}
