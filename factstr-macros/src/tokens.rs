//! Small pieces of output and of naming that every macro needs.

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote_spanned};
use syn::{
    Attribute, Expr, GenericArgument, Lit, Meta, PathArguments, Type,
    ext::IdentExt,
    spanned::Spanned,
    visit_mut::{self, VisitMut},
};

/// The runtime's hidden module, under whatever name the user's manifest gives the crate.
pub(crate) struct Runtime(String);

impl Runtime {
    pub(crate) fn find() -> Self {
        Self(crate::manifest::runtime_name())
    }

    /// The path, placed so that an error in an expression that starts with it points at `span`.
    pub(crate) fn at(&self, span: Span) -> TokenStream {
        let name = Ident::new(&self.0, span);
        quote_spanned!(span=> ::#name::__private)
    }

    /// A path below it as text, for the `crate` attributes of serde and schemars.
    pub(crate) fn text(&self, item: &str) -> String {
        format!("::{}::__private::{item}", self.0)
    }

    /// Fails the build at `span` if the check, a `const fn` call, gives a message.
    pub(crate) fn check(&self, span: Span, call: &TokenStream) -> TokenStream {
        let runtime = self.at(span);
        quote_spanned! {span=>
            const _: () = if let ::core::option::Option::Some(message) = #runtime::#call {
                ::core::panic!("{}", message.as_str())
            };
        }
    }
}

impl ToTokens for Runtime {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        tokens.extend(self.at(Span::call_site()));
    }
}

/// A span that points at the user's tokens but counts as generated, which keeps lints away from it.
pub(crate) fn near(tokens: &impl Spanned) -> Span {
    Span::call_site().located_at(tokens.span())
}

/// The tokens, with errors in them pointing at `span`. What their names refer to stays the same.
pub(crate) fn respanned(tokens: &TokenStream, span: Span) -> TokenStream {
    let moved = |mut token: TokenTree| {
        token.set_span(token.span().located_at(span));
        token
    };
    tokens.clone().into_iter().map(moved).collect()
}

pub(crate) fn optional(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or(
        quote::quote!(::core::option::Option::None),
        |value| quote::quote!(::core::option::Option::Some(#value)),
    )
}

/// FNV-1a. It names id kinds within a build and marks snapshots, neither of which needs more.
pub(crate) fn digest(text: &str) -> u64 {
    text.bytes()
        .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3))
}

pub(crate) fn doc(attributes: &[Attribute]) -> String {
    let texts = attributes.iter().filter_map(|attribute| match &attribute.meta {
        Meta::NameValue(pair) if pair.path.is_ident("doc") => string(&pair.value),
        _ => None,
    });
    texts
        .map(|line| line.strip_prefix(' ').unwrap_or(&line).to_owned())
        .collect::<Vec<_>>()
        .join("\n")
        .trim()
        .to_owned()
}

pub(crate) fn string(value: &Expr) -> Option<String> {
    match value {
        Expr::Group(group) => string(&group.expr),
        Expr::Lit(syn::ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
        _ => None,
    }
}

/// The type inside parentheses and the invisible groups that `macro_rules!` adds.
pub(crate) fn bare(kind: &Type) -> &Type {
    match kind {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => kind,
    }
}

/// The last name in a type's path.
pub(crate) fn type_name(kind: &Type) -> Option<&Ident> {
    let Type::Path(path) = bare(kind) else { return None };
    path.path.segments.last().map(|segment| &segment.ident)
}

/// The `T` of a type such as `Option<T>`.
pub(crate) fn first_argument(kind: &Type) -> Option<&Type> {
    let Type::Path(path) = bare(kind) else { return None };
    let PathArguments::AngleBracketed(list) = &path.path.segments.last()?.arguments else { return None };
    if let GenericArgument::Type(first) = list.args.first()? { Some(first) } else { None }
}

pub(crate) fn same_type(left: &Type, right: &Type) -> bool {
    let spelling = |kind| bare(kind).to_token_stream().to_string();
    // Each handler is held to all the others, and spelling a type out is slow.
    type_name(left) == type_name(right) && spelling(left) == spelling(right)
}

/// Spells out `Self`, for types that are copied to where it would mean something else.
pub(crate) struct ReplaceSelf<'a>(pub(crate) &'a Type);

impl VisitMut for ReplaceSelf<'_> {
    fn visit_type_mut(&mut self, kind: &mut Type) {
        match kind {
            Type::Path(path) if path.path.is_ident("Self") => kind.clone_from(self.0),
            _ => visit_mut::visit_type_mut(self, kind),
        }
    }
}

pub(crate) fn pascal_case(snake: &str) -> String {
    let capitalised = |word: &str| {
        word.chars()
            .enumerate()
            .map(|(at, letter)| if at == 0 { letter.to_ascii_uppercase() } else { letter })
            .collect::<String>()
    };
    snake.split('_').map(capitalised).collect()
}

/// A variant for each handler, named after its type, or after its method where two types have one name.
pub(crate) fn variant_names(handlers: &[(&Type, &Ident)]) -> Vec<Ident> {
    let is_unique =
        |name: &&Ident| handlers.iter().filter(|(kind, _)| type_name(kind) == Some(name)).count() == 1;
    let name = |&(kind, method): &(&Type, &Ident)| {
        let fallback =
            || syn::parse_str(&pascal_case(&method.unraw().to_string())).unwrap_or_else(|_| method.clone());
        let mut name = type_name(kind).filter(is_unique).cloned().unwrap_or_else(fallback);
        name.set_span(Span::call_site());
        name
    };
    handlers.iter().map(name).collect()
}
