//! What serde will do with an item, as far as the stored names depend on it.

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
            match container.towards("rename_all", direction).as_deref() {
                Some("UPPERCASE" | "SCREAMING_SNAKE_CASE") => rust_name.to_ascii_uppercase(),
                Some("PascalCase") => tokens::pascal_case(rust_name),
                Some("camelCase") => lower_first(&tokens::pascal_case(rust_name)),
                Some("kebab-case") => rust_name.replace('_', "-"),
                Some("SCREAMING-KEBAB-CASE") => rust_name.to_ascii_uppercase().replace('_', "-"),
                _ => rust_name.to_owned(),
            }
        })
    }

    /// A variant's name, under its enum's options.
    pub(super) fn variant_name(&self, container: &Self, rust_name: &str) -> String {
        let words = |separator: char| -> String {
            rust_name
                .char_indices()
                .flat_map(|(at, letter)| {
                    (at > 0 && letter.is_uppercase()).then_some(separator).into_iter().chain([letter])
                })
                .collect()
        };
        self.text("rename").unwrap_or_else(|| match container.text("rename_all").as_deref() {
            Some("lowercase") => rust_name.to_ascii_lowercase(),
            Some("UPPERCASE") => rust_name.to_ascii_uppercase(),
            Some("camelCase") => lower_first(rust_name),
            Some("snake_case") => words('_').to_ascii_lowercase(),
            Some("SCREAMING_SNAKE_CASE") => words('_').to_ascii_uppercase(),
            Some("kebab-case") => words('_').to_ascii_lowercase().replace('_', "-"),
            Some("SCREAMING-KEBAB-CASE") => words('_').to_ascii_uppercase().replace('_', "-"),
            _ => rust_name.to_owned(),
        })
    }
}

fn lower_first(name: &str) -> String {
    name.char_indices()
        .map(|(at, letter)| if at == 0 { letter.to_ascii_lowercase() } else { letter })
        .collect()
}
