//! The `key = value` lists of our attributes.

use proc_macro2::TokenStream;
use syn::{
    Attribute, Expr, Ident, Meta, Token, Type,
    ext::IdentExt,
    parse::{Parse, ParseStream, Parser},
};

use crate::{errors::Errors, tokens};

/// The runtime has its traits for tuples of up to this length.
pub(crate) const MOST_ID_PARTS: usize = 4;

pub(crate) struct Argument {
    pub(crate) key: Ident,
    value: Value,
}

enum Value {
    Flag,
    Assigned(Box<Expr>),
    List(TokenStream),
}

impl Parse for Argument {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let key = input
            .call(Ident::parse_any)
            .map_err(|error| syn::Error::new(error.span(), "expected `key = value`"))?;
        let value = if input.parse::<Option<Token![=]>>()?.is_some() {
            Value::Assigned(input.parse()?)
        } else if input.peek(syn::token::Paren) {
            Value::List(input.parse::<proc_macro2::Group>()?.stream())
        } else {
            Value::Flag
        };
        Ok(Self { key, value })
    }
}

pub(crate) struct Arguments(Vec<Argument>);

impl Arguments {
    /// Reads the lists of `owner`, whose keys are `known`. Only `alias` and `by` may be repeated.
    pub(crate) fn parse(
        owner: &str,
        known: &[&str],
        lists: impl IntoIterator<Item = TokenStream>,
        errors: &mut Errors,
    ) -> Self {
        let mut found: Vec<Argument> = Vec::new();
        for list in lists {
            let parser = syn::punctuated::Punctuated::<Argument, Token![,]>::parse_terminated;
            for argument in errors.ok(parser.parse2(list)).into_iter().flatten() {
                let key = &argument.key;
                if known.is_empty() {
                    errors.add(key, format_args!("{owner} takes no arguments here; remove `{key}`"));
                } else if !known.iter().any(|known| key == known) {
                    errors.add(
                        key,
                        format_args!("unknown key `{key}`; {owner} takes `{}`", known.join("`, `")),
                    );
                } else if key != "alias" && key != "by" && found.iter().any(|earlier| earlier.key == *key) {
                    errors.add(key, format_args!("`{key}` is given twice; remove one"));
                } else {
                    found.push(argument);
                }
            }
        }
        Self(found)
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Argument> {
        self.all(key).next()
    }

    pub(crate) fn all<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a Argument> {
        self.0.iter().filter(move |argument| argument.key == key)
    }

    pub(crate) fn name(&self, errors: &mut Errors) -> Option<String> {
        self.get("name")?.name(errors)
    }

    pub(crate) fn ident(&self, key: &str, example: &str, errors: &mut Errors) -> Option<Ident> {
        self.get(key)?.parsed(&format!("a plain name, as in `{key} = {example}`"), errors)
    }

    /// The key, if it is given. It takes no value.
    pub(crate) fn flag(&self, key: &str, errors: &mut Errors) -> Option<&Ident> {
        let argument = self.get(key)?;
        if !matches!(argument.value, Value::Flag) {
            errors.add(&argument.key, format_args!("write `{key}` alone, without a value"));
        }
        Some(&argument.key)
    }

    pub(crate) fn kind(&self, key: &str, errors: &mut Errors) -> Option<Type> {
        self.get(key)?.parsed(&format!("a type, as in `{key} = DepositedV1`"), errors)
    }

    pub(crate) fn number<N: std::str::FromStr<Err: std::fmt::Display>>(
        &self,
        key: &str,
        errors: &mut Errors,
    ) -> Option<N> {
        let literal: syn::LitInt =
            self.get(key)?.parsed(&format!("a whole number, as in `{key} = 2`"), errors)?;
        errors.ok(literal.base10_parse())
    }

    pub(crate) fn version(&self, errors: &mut Errors) -> u32 {
        match (self.number("version", errors), self.get("version")) {
            (Some(0), Some(argument)) => errors.none(&argument.key, "versions start at 1").unwrap_or(1),
            (version, _) => version.unwrap_or(1),
        }
    }
}

impl Argument {
    pub(crate) fn expression(&self, expected: &str, errors: &mut Errors) -> Option<&Expr> {
        match &self.value {
            Value::Assigned(value) => Some(value),
            _ => errors.none(&self.key, format_args!("`{}` needs {expected}", self.key)),
        }
    }

    fn parsed<T: Parse>(&self, expected: &str, errors: &mut Errors) -> Option<T> {
        let value = self.expression(expected, errors)?;
        syn::parse2(quote::quote!(#value))
            .ok()
            .or_else(|| errors.none(value, format_args!("expected {expected}")))
    }

    /// The kinds in `id = account_id`, or in `id = (student_id, course_id)`.
    pub(crate) fn id_kinds(&self, errors: &mut Errors) -> Option<Vec<Ident>> {
        let expected =
            "a plain name, as in `id = account_id`, or several, as in `id = (student_id, course_id)`";
        let Expr::Tuple(tuple) = self.expression(expected, errors)? else {
            return self.parsed(expected, errors).map(|kind| vec![kind]);
        };
        if !(2..=MOST_ID_PARTS).contains(&tuple.elems.len()) {
            return errors
                .none(tuple, format_args!("an id of several parts has 2 to {MOST_ID_PARTS} of them"));
        }
        let mut kinds: Vec<Ident> = Vec::new();
        for part in &tuple.elems {
            let kind = syn::parse2(quote::quote!(#part))
                .ok()
                .or_else(|| errors.none(part, "expected a plain name"))?;
            if kinds.contains(&kind) {
                return errors.none(
                    part,
                    "each part of an id needs a kind of its own; mark one field with `#[id(another_kind)]`",
                );
            }
            kinds.push(kind);
        }
        Some(kinds)
    }

    /// A stored name.
    pub(crate) fn name(&self, errors: &mut Errors) -> Option<String> {
        let expected = format!("a string, as in `{} = \"account-opened\"`", self.key);
        let value = self.expression(&expected, errors)?;
        match tokens::string(value) {
            Some(name) if name.is_empty() || name.len() > 990 || name.contains('\0') => {
                errors.none(value, "a name has 1 to 990 bytes and no NUL")
            }
            name => name.or_else(|| errors.none(value, format_args!("expected {expected}"))),
        }
    }

    /// What is in its parentheses; nothing for a bare key.
    pub(crate) fn list(&self, errors: &mut Errors) -> TokenStream {
        match &self.value {
            Value::List(list) => return list.clone(),
            Value::Assigned(value) => {
                errors.add(value, format_args!("write `{0}` or `{0}(...)`, without `=`", self.key))
            }
            Value::Flag => {}
        }
        TokenStream::new()
    }
}

/// What is in an attribute's parentheses; nothing for a bare one.
pub(crate) fn list_of(attribute: &Attribute, errors: &mut Errors) -> TokenStream {
    match &attribute.meta {
        Meta::List(list) => list.tokens.clone(),
        Meta::Path(_) => TokenStream::new(),
        Meta::NameValue(pair) => {
            errors.none(pair, "put the arguments in parentheses, without `=`").unwrap_or_default()
        }
    }
}

/// Removes and returns the attribute that is one of `names`. An item can have only one of them.
pub(crate) fn take_marker(
    attributes: &mut Vec<Attribute>,
    names: &[&'static str],
    errors: &mut Errors,
) -> Option<(&'static str, Attribute)> {
    let mut found: Option<(&str, Attribute)> = None;
    attributes.retain(|attribute| {
        // `#[factstr::command]` is a marker too, but `#[tauri::command]` is not ours to take.
        let path = &attribute.path().segments;
        let is_ours = path.len() == 1 || path.first().is_some_and(|first| first.ident == "factstr");
        let name = names.iter().find(|name| is_ours && path.last().is_some_and(|last| last.ident == name));
        match (name, &found) {
            (Some(_), Some((first, _))) => {
                errors.add(attribute, format_args!("this already has `#[{first}]`; remove one"))
            }
            (Some(name), None) => found = Some((name, attribute.clone())),
            (None, _) => {}
        }
        name.is_none()
    });
    found
}
