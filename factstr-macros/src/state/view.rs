//! The key `view` of a state.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::{Expr, Ident, Index};

use super::{State, id_type};
use crate::{
    arguments::{Argument, Arguments},
    errors::Errors,
    stand_ins::Disguised,
    tokens::{Runtime, near},
};

/// The runtime has its traits for tuples of up to this length.
const MOST_KEY_PARTS: usize = 4;
const EXPECTED: &str = "a field, as in `by = name`, a method, as in `by = name()`, or several in parentheses";

pub(super) struct View {
    keys: Vec<Key>,
    pub(super) version: u64,
}

/// One `by = ...`.
struct Key(Vec<Part>);

/// A part of the id, a field or a method.
struct Part {
    name: Ident,
    is_method: bool,
}

impl View {
    pub(super) fn parse(argument: &Argument, errors: &mut Errors) -> Self {
        let given = Arguments::parse("`view`", &["by", "version"], [argument.list(errors)], errors);
        let mut keys: Vec<Key> = Vec::new();
        for argument in given.all("by") {
            match Key::parse(argument, errors) {
                Some(key) if keys.iter().any(|earlier| earlier.name() == key.name()) => {
                    errors.add(&argument.key, "this key is given twice; remove one")
                }
                key => keys.extend(key),
            }
        }
        Self { keys, version: given.number("version", errors).unwrap_or(1) }
    }

    /// The impl of `HasView`, for the state's scope.
    pub(super) fn expand(&self, runtime: &Runtime, state: &State) -> TokenStream {
        let State { kind, id_kinds, .. } = state;
        let keys = self.keys.iter().map(|key| key.expand(runtime, state));
        let slots: Vec<_> = (0..id_kinds.len()).map(|part| format_ident!("__Part{part}")).collect();
        let part_types = id_type::part_names(state);
        let Disguised { name: fields, items: disguise } =
            Disguised::new(runtime, "__FieldsType", &quote!(__Fields<#kind, #(#part_types),*>));
        quote! {
            #[doc(hidden)]
            #[allow(dead_code, missing_copy_implementations, missing_debug_implementations, unnameable_types, unreachable_pub)]
            pub struct __Fields<__State, #(#slots),*> {
                __state: __State,
                #(pub #id_kinds: #slots,)*
            }

            #[automatically_derived]
            impl<__State, #(#slots),*> ::core::ops::Deref for __Fields<__State, #(#slots),*> {
                type Target = __State;

                fn deref(&self) -> &__State {
                    &self.__state
                }
            }

            #disguise

            #[automatically_derived]
            impl #runtime::HasView for #kind {
                const VIEW: &'static #runtime::ViewType = &#runtime::ViewType { states: __STORED, keys: &[#(#keys),*] };
                type Fields = #fields;
            }
        }
    }
}

impl Key {
    fn parse(argument: &Argument, errors: &mut Errors) -> Option<Self> {
        let parts: Vec<&Expr> = match argument.expression(EXPECTED, errors)? {
            Expr::Tuple(tuple) if (1..=MOST_KEY_PARTS).contains(&tuple.elems.len()) => {
                tuple.elems.iter().collect()
            }
            Expr::Tuple(tuple) => {
                return errors.none(tuple, format_args!("a key has 1 to {MOST_KEY_PARTS} parts"));
            }
            Expr::Paren(only) => vec![&only.expr],
            only => vec![only],
        };
        parts.into_iter().map(|part| Part::parse(part, errors)).collect::<Option<_>>().map(Self)
    }

    /// The runtime's `by!` spells it the same way.
    fn name(&self) -> String {
        let spelt = |part: &Part| format!("{}{}", part.name, if part.is_method { "()" } else { "" });
        self.0.iter().map(spelt).collect::<Vec<_>>().join(", ")
    }

    fn expand(&self, runtime: &Runtime, state: &State) -> TokenStream {
        let kind = &state.kind;
        let name = self.name();
        // The shape and the key come from the same calls, so that the compiler reports a mistake in a part only once.
        let writes: Vec<_> = self.0.iter().map(|part| part.write(runtime, state)).collect();
        quote! {
            #runtime::KeyType {
                name: #name,
                shape: #runtime::shape("key", &[#(#runtime::part_shape(|__state: &#kind, __id: &__Id, __key| #writes)),*]),
                write: |__state, __id, __key| {
                    let (__state, __id): (&#kind, &__Id) = #runtime::typed(__state, __id);
                    #(#writes;)*
                },
            }
        }
    }
}

impl Part {
    fn parse(part: &Expr, errors: &mut Errors) -> Option<Self> {
        let (name, is_method) = match part {
            Expr::Call(call) if call.args.is_empty() => (&*call.func, true),
            _ => (part, false),
        };
        let name = syn::parse2(quote!(#name))
            .ok()
            .or_else(|| errors.none(part, format_args!("expected {EXPECTED}")))?;
        Some(Self { name, is_method })
    }

    /// The call that adds the part's value to `__key`. If a view cannot sort by its type, the error is at its name.
    fn write(&self, runtime: &Runtime, state: &State) -> TokenStream {
        let name = &self.name;
        let span = near(name);
        let value = match state.id_kinds.iter().position(|kind| kind == name) {
            _ if self.is_method => quote_spanned!(span=> __state.#name()),
            None => quote_spanned!(span=> __state.#name),
            Some(_) if state.id_kinds.len() == 1 => quote_spanned!(span=> *__id),
            Some(number) => {
                let number = Index::from(number);
                quote_spanned!(span=> __id.#number)
            }
        };
        let runtime = runtime.at(span);
        quote_spanned!(span=> #runtime::write_part(&#value, __key))
    }
}
