use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Ident, Type, ext::IdentExt};

use super::{Role, Snapshots, State, event_enum};
use crate::{
    command,
    errors::Errors,
    signature,
    tokens::{self, Runtime, near},
};

impl State {
    pub(super) fn expand(&self, runtime: &Runtime, errors: &mut Errors) -> TokenStream {
        let Self { kind, name, doc, .. } = self;
        let (event, event_enum, fold) = self.events(runtime, errors);
        let (id_type, id_checks) = self.ids(runtime);
        let id = tokens::optional(self.id.as_ref().map(|id| id.unraw().to_string()));
        let snapshots =
            tokens::optional(self.snapshots.as_ref().map(|snapshots| self.snapshots(runtime, snapshots)));
        // A handler that was left out for a mistake would make these report others that are none.
        let handlers = if errors.is_empty() { &self.commands[..] } else { &[] };
        let commands = handlers.iter().map(|handler| &handler.command);
        let impls = handlers.iter().map(|handler| handler.expand(runtime));
        let generates_enum = !handlers.is_empty()
            && !is_users_own(&self.command_enum, "command_enum", commands.clone(), errors);
        let command_enum =
            generates_enum.then(|| command::set::expand(runtime, &self.command_enum, &self.ident, handlers));
        let required = signature::require_events(runtime, &self.folds);
        let is_aggregate = self.role == Role::Aggregate;
        let takes_only_events =
            self.folds.iter().all(|fold| signature::parameters(&fold.signature).count() == 1);
        // A fold that needs no time and no metadata gets a method of its own, which a replay can call without a record.
        let (apply_method, fold, fold_payload) = if takes_only_events {
            (
                quote!(impl #kind { fn __apply(&mut self, __event: &#event) { #fold } }),
                quote!(Self::__apply(self, __event)),
                Some(
                    quote!(|__state, __view| #runtime::fold_payload::<Self>(__state, __view, Self::__apply)),
                ),
            )
        } else {
            (quote!(), fold, None)
        };
        let fold_payload = tokens::optional(fold_payload);
        quote! {
            #required
            #event_enum
            #apply_method

            #[automatically_derived]
            impl #runtime::State for #kind {
                type Id = #id_type;
                type Event = #event;

                const TYPE: &'static #runtime::StateType = &#runtime::StateType {
                    name: #name,
                    doc: #doc,
                    is_aggregate: #is_aggregate,
                    id: #id,
                    events: <#event as #runtime::Event>::SHAPE,
                    fold_payload: #fold_payload,
                    snapshots: #snapshots,
                    type_id: ::core::any::TypeId::of::<Self>,
                    empty: #runtime::empty::<Self>,
                    add_commands: |__domain| { #(<#commands as #runtime::Command>::describe(__domain);)* },
                };

                fn fold(&mut self, __event: &#event, __record: &#runtime::EventRecord) {
                    #fold
                }
            }

            #id_checks
            #(#impls)*
            #command_enum
        }
    }

    /// The type of the state's events, its definition if we generate it, and the body of the fold.
    fn events(
        &self,
        runtime: &Runtime,
        errors: &mut Errors,
    ) -> (TokenStream, Option<TokenStream>, TokenStream) {
        let name = &self.event_enum;
        let mut calls = self.folds.iter().map(|fold| {
            fold.call(
                runtime,
                &quote!(__event),
                &quote!(ApplyArgument<'_>),
                &quote!(__record.occurred_at, &__record.metadata),
            )
        });
        if is_users_own(name, "event_enum", self.folds.iter().map(|fold| &fold.event), errors) {
            let event = &self.folds[0].event;
            return (quote!(#event), None, calls.next().unwrap_or_default());
        }
        let variants = tokens::variant_names(
            &self.folds.iter().map(|fold| (&fold.event, &fold.signature.ident)).collect::<Vec<_>>(),
        );
        (
            quote!(#name),
            Some(event_enum::expand(runtime, self, &variants)),
            quote!(match __event { #(#name::#variants(__event) => #calls,)* }),
        )
    }

    /// The id's type, which is the first event's, and the checks that the other events agree.
    fn ids(&self, runtime: &Runtime) -> (TokenStream, TokenStream) {
        let Some(id) = self.id.as_ref().map(|id| id.unraw().to_string()) else {
            return (quote!(()), quote!());
        };
        let kind = tokens::digest(&id);
        let id_of = |event: &Type| {
            let runtime = runtime.at(near(event));
            quote_spanned!(near(event)=> <#event as #runtime::HasId<#kind>>::Id)
        };
        let first = id_of(&self.folds[0].event);
        let checks = self.folds.iter().map(|fold| {
            let event = &fold.event;
            let span = near(&fold.event);
            let own = id_of(&fold.event);
            let history =
                runtime.check(span, &quote!(id_in_history(<#event as #runtime::Event>::SHAPE, #id)));
            let runtime = runtime.at(span);
            quote_spanned!(span=> const _: () = #runtime::same_id::<#own, #first>(); #history)
        });
        (first.clone(), checks.collect())
    }

    fn snapshots(
        &self,
        runtime: &Runtime,
        Snapshots { every, interval_seconds, version }: &Snapshots,
    ) -> TokenStream {
        let kind = &self.kind;
        let code = tokens::digest(&self.code);
        let every = every.iter();
        let interval_seconds = interval_seconds.iter();
        quote!(#runtime::Snapshots {
            #(every: #every,)*
            #(interval_seconds: #interval_seconds,)*
            version: #version,
            code: #code,
            module: ::core::module_path!(),
            ..<#kind as #runtime::Snapshottable>::CODEC
        })
    }
}

/// Whether the enum that we would generate is one of the handled types. If it is the only one, it serves as it is.
fn is_users_own<'a>(
    name: &Ident,
    key: &str,
    handled: impl Iterator<Item = &'a Type> + Clone,
    errors: &mut Errors,
) -> bool {
    let own = handled.clone().find(|kind| tokens::type_name(kind) == Some(name));
    if let Some(own) = own.filter(|_| handled.count() > 1) {
        errors.add(
            own,
            format_args!(
                "the generated enum is also called `{name}`; add `{key} = AnotherName` to the attribute"
            ),
        );
    }
    own.is_some()
}
