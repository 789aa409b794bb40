//! The `#[timer]` methods of an aggregate. Each becomes a command of a hidden type, which holds only an id.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{Attribute, Expr, Ident, ImplItemFn, Meta, PatType, ext::IdentExt, visit_mut::VisitMut};

use super::{Role, State};
use crate::{
    arguments::{self, Arguments},
    command::{Handler, OwnId, Owner},
    errors::Errors,
    signature,
    tokens::{self, Runtime, near},
};

pub(super) struct Timer {
    pub(super) handler: Handler,
    at: Expr,
    /// The parameter that takes the aggregate's id, which `at` can use too.
    id_parameter: Option<PatType>,
    /// The tokens that the time depends on.
    code: String,
}

impl State {
    pub(super) fn add_timer(
        &mut self,
        method: &mut ImplItemFn,
        marker: &Attribute,
        errors: &mut Errors,
    ) -> Option<()> {
        let list = arguments::list_of(marker, errors);
        let given = Arguments::parse("`#[timer]`", &["at", "version"], [list.clone()], errors);
        given.number::<u64>("version", errors);
        tokens::ReplaceSelf(&self.kind).visit_signature_mut(&mut method.sig);
        let takes_id = |parameter: &&mut PatType| {
            parameter
                .attrs
                .iter()
                .any(|attribute| matches!(&attribute.meta, Meta::Path(path) if path.is_ident("id")))
        };
        let id_parameter = signature::parameters_mut(&mut method.sig).find(takes_id).map(|parameter| {
            let as_written = PatType { attrs: Vec::new(), ..parameter.clone() };
            crate::command::allow_unused(parameter);
            as_written
        });

        let command = format_ident!("__Timer{}", self.timers.len(), span = near(&method.sig.ident));
        let place = usize::from(method.sig.receiver().is_some());
        method.sig.inputs.insert(place, syn::parse_quote!(_: &#command));
        let handler = Handler::parse(&mut method.sig, &method.attrs, errors);
        let inputs = std::mem::take(&mut method.sig.inputs).into_iter().enumerate();
        method.sig.inputs = inputs.filter(|&(number, _)| number != place).map(|(_, input)| input).collect();

        if self.role == Role::Projection {
            return errors
                .none(marker, "a timer writes events, which a projection cannot; use `#[aggregate]`");
        }
        let advice = "a timer only decides; take `&self`, and change the state in an `#[apply]` method";
        signature::check_method(&method.sig, false, advice, errors)?;
        let Some(at) = given.get("at") else {
            return errors
                .is_empty()
                .then(|| errors.add(marker, "say when it is due, as in `#[timer(at = self.held_until)]`"));
        };
        let at = at.expression("an expression, as in `at = self.held_until`", errors)?.clone();
        let mut handler = handler?;
        let name = format!("{}.{}", self.name, method.sig.ident.unraw());
        handler.owner = Some(Owner { state: self.kind.clone(), id: OwnId::OfTimer { name } });
        let code = format!("{list} {}", id_parameter.to_token_stream());
        self.timers.push(Timer { handler, at, id_parameter, code });
        Some(())
    }

    /// The timers' commands and the impl of `HasTimers`, for the state's scope.
    pub(super) fn expand_timers(&self, runtime: &Runtime) -> TokenStream {
        let kind = &self.kind;
        let commands = self.timers.iter().map(|timer| &timer.handler.command);
        let command_impls = self.timers.iter().map(|timer| timer.handler.expand(runtime));
        let due_methods = self.timers.iter().map(|timer| timer.due_method(runtime));
        let descriptions = self.timers.iter().map(|timer| timer.describe(runtime));
        quote! {
            #(struct #commands(#runtime::Payload);)*
            #(#command_impls)*

            impl #kind {
                #(#due_methods)*
            }

            #[automatically_derived]
            impl #runtime::HasTimers for #kind {
                const TIMERS: &'static #runtime::TimerTypes =
                    &#runtime::TimerTypes { states: __STORED, timers: &[#(#descriptions),*] };
            }
        }
    }
}

impl Timer {
    fn due_method_name(&self) -> Ident {
        format_ident!("__due_time_of_{}", self.handler.signature.ident.unraw())
    }

    fn due_method(&self, runtime: &Runtime) -> TokenStream {
        let Self { at, handler, .. } = self;
        let name = self.due_method_name();
        // The user's own `self` is the one that their expression can see, also within a `macro_rules!`.
        let receiver = handler.signature.receiver();
        let id = self.id_parameter.as_ref().map(|PatType { pat, ty, .. }| {
            let wanted = signature::referent(ty, "id", &mut Errors::default());
            let id =
                wanted.map(|wanted| signature::id_argument(runtime, &wanted, &quote!(Self), &quote!(__id)));
            quote!(#[allow(unused_variables)] let #pat = #id;)
        });
        let at_time = runtime.at(near(at));
        let time = quote_spanned!(near(at)=> #at_time::DueTime::into_time(#at));
        quote! {
            fn #name(#receiver, __id: &__Id) -> ::core::option::Option<#runtime::Timestamp> {
                #id
                #time
            }
        }
    }

    fn describe(&self, runtime: &Runtime) -> TokenStream {
        let name = self.handler.signature.ident.unraw().to_string();
        let code = tokens::digest(&self.code);
        let due_method = self.due_method_name();
        let command = &self.handler.command;
        quote! {
            #runtime::TimerType {
                name: #name,
                code: #code,
                due_at: |__state, __id| {
                    let (__state, __id) = #runtime::typed::<Self>(__state, __id);
                    __state.#due_method(__id)
                },
                run: |__run| #runtime::run_timer(__run, #command),
            }
        }
    }
}
