use proc_macro2::TokenStream;
use quote::quote;
use syn::{Ident, Type, ext::IdentExt};

use super::{Role, Snapshots, State, event_enum, id_type};
use crate::{
    command,
    errors::Errors,
    signature,
    stand_ins::{self, CheckedEvent, Disguised},
    tokens::{self, Runtime},
};

/// The code for the one type that stands for all of a state's events.
struct Events {
    event_type: TokenStream,
    /// The enum, if we generate one, and its impl of `Event`.
    definition: TokenStream,
    event_impl: TokenStream,
    /// The code that calls the right `#[apply]` method.
    dispatch: TokenStream,
}

impl State {
    pub(super) fn expand(&self, runtime: &Runtime, errors: &mut Errors) -> TokenStream {
        let kind = &self.kind;
        let checked = CheckedEvent::all(runtime, self.folds.iter().map(|fold| &fold.event));
        let Events { event_type, definition, event_impl, dispatch } = self.events(runtime, &checked, errors);
        let (id_type, id_items) = id_type::expand(runtime, self, &checked);
        // A handler that was left out for a mistake would make these report others that are none.
        let handlers = if errors.is_empty() { &self.commands[..] } else { &[] };
        let commands: Vec<&Type> = handlers.iter().map(|handler| &handler.command).collect();
        let command_impls = handlers.iter().map(|handler| handler.expand(runtime));
        let generates_enum = !handlers.is_empty()
            && !is_users_own(&self.command_enum, "command_enum", commands.iter().copied(), errors);
        let command_enum =
            generates_enum.then(|| command::set::expand(runtime, &self.command_enum, &self.ident, handlers));

        let event_checks = checked.iter().map(|event| &event.items);
        let Disguised { name: id_type, items: id_disguise } = Disguised::new(runtime, "__IdType", &id_type);
        let Disguised { name: event_type, items: event_disguise } =
            Disguised::new(runtime, "__EventType", &event_type);
        let apply_method = self.apply_method(&dispatch);
        let runs_timers = errors.is_empty() && !self.timers.is_empty();
        let timers = runs_timers.then(|| self.expand_timers(runtime));
        let timer_commands = self.timers.iter().filter(|_| runs_timers).map(|timer| &timer.handler.command);
        let all_commands: Vec<&Type> = commands.iter().copied().chain(timer_commands).collect();
        let members = self.state_members(runtime, &dispatch, &all_commands);
        let storage = self.storage(runtime);
        let view = self.view.as_ref().map(|view| view.expand(runtime, self));
        let items = quote! {
            #(#event_checks)*
            #event_impl
            #id_items
            #id_disguise
            #event_disguise
            // Each use of `<Self as State>::Id` would report a missing `Default` or `Clone` again.
            type __Id = #id_type;
            type __AnyEvent = #event_type;
            #apply_method
            #storage
            #view
            #timers

            #[automatically_derived]
            impl #runtime::State for #kind {
                type Id = __Id;
                type Event = __AnyEvent;
                #members
            }
        };
        let items = stand_ins::scope(runtime, &items);
        quote!(#definition #items #(#command_impls)* #command_enum)
    }

    /// Whether an `#[apply]` method takes the time or the metadata.
    fn needs_records(&self) -> bool {
        self.folds
            .iter()
            .any(|fold| signature::parameters(&fold.signature).count() > 1 + fold.id_parameters.len())
    }

    /// A fold that needs no records gets a method of its own, which a replay can call without one.
    fn apply_method(&self, dispatch: &TokenStream) -> Option<TokenStream> {
        let kind = &self.kind;
        let parameters = fold_parameters();
        (!self.needs_records()).then(|| quote!(impl #kind { fn __apply(#parameters) { #dispatch } }))
    }

    /// The impl of `State`, less its types.
    fn state_members(&self, runtime: &Runtime, dispatch: &TokenStream, commands: &[&Type]) -> TokenStream {
        let Self { name, doc, is_last_event_only, denies_unknown_events, .. } = self;
        let is_aggregate = self.role == Role::Aggregate;
        let id_kinds = self.id_kinds.iter().map(|kind| kind.unraw().to_string());
        let takes_id = self.folds.iter().any(|fold| !fold.id_parameters.is_empty());
        let decode_id = tokens::optional(
            (takes_id || self.stores_every_id()).then(|| quote!(#runtime::decode_id::<Self>)),
        );
        let snapshots = tokens::optional(self.snapshots.as_ref().map(|snapshots| snapshots.expand(runtime)));
        let add_view = self
            .view
            .as_ref()
            .map(|_| quote!(#runtime::add_view(__domain, <Self as #runtime::HasView>::VIEW);));
        let parameters = fold_parameters();
        let needs_records = self.needs_records();
        let fold = if needs_records { dispatch.clone() } else { quote!(Self::__apply(self, __id, __event)) };
        let fold_payload = tokens::optional(
            (!needs_records)
                .then(|| quote!(|__state, __id, __view| #runtime::fold_payload::<Self>(__state, __id, __view, Self::__apply))),
        );
        quote! {
            const TYPE: &'static #runtime::StateType = &#runtime::StateType {
                name: #name,
                doc: #doc,
                is_aggregate: #is_aggregate,
                id_kinds: &[#(#id_kinds),*],
                decode_id: #decode_id,
                id_layout: || {
                    static __LAYOUT: #runtime::IdLayoutCell = #runtime::IdLayoutCell::new();
                    &__LAYOUT
                },
                events: <__AnyEvent as #runtime::Event>::SHAPE,
                is_last_event_only: #is_last_event_only,
                denies_unknown_events: #denies_unknown_events,
                fold_payload: #fold_payload,
                snapshots: #snapshots,
                type_id: ::core::any::TypeId::of::<Self>,
                empty: #runtime::empty::<Self>,
                add_members: |__domain| {
                    #(<#commands as #runtime::Command>::describe(__domain);)*
                    #add_view
                },
            };

            fn __fold(#parameters, __record: &#runtime::EventRecord) {
                #fold
            }
        }
    }

    fn events(&self, runtime: &Runtime, checked: &[CheckedEvent], errors: &mut Errors) -> Events {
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
            let CheckedEvent { wrapper, is_event, .. } = &checked[0];
            return Events {
                event_type: quote!(<#runtime::If<#is_event, #event, #wrapper> as #runtime::Choice>::Type),
                definition: quote!(),
                event_impl: quote!(),
                dispatch: calls.next().unwrap_or_default(),
            };
        }
        let variants = tokens::variant_names(
            &self.folds.iter().map(|fold| (&fold.event, &fold.signature.ident)).collect::<Vec<_>>(),
        );
        let (definition, event_impl) = event_enum::expand(runtime, self, &variants, checked);
        let dispatch = quote!(match __event { #(#name::#variants(__event) => #calls,)* });
        Events { event_type: quote!(#name), definition, event_impl, dispatch }
    }

    fn stores_every_id(&self) -> bool {
        self.view.is_some() || !self.timers.is_empty()
    }

    /// The constants that say how the state is stored, if it ever is.
    fn storage(&self, runtime: &Runtime) -> Option<TokenStream> {
        let kind = &self.kind;
        let code = tokens::digest(&self.code);
        let snapshot_version = self.snapshots.as_ref().map_or(1, |snapshots| snapshots.version);
        let view_version = self.view.as_ref().map_or(1, |view| view.version);
        let every_id = self.stores_every_id().then(|| {
            quote! {
                const __STORED: #runtime::StoredStates = #runtime::StoredStates {
                    state_type: #runtime::type_of::<#kind>(),
                    codec: __CODEC,
                    version: #view_version,
                    find_id: #runtime::find_id::<#kind>,
                };
            }
        });
        (self.snapshots.is_some() || self.stores_every_id()).then(|| {
            quote! {
                const __CODEC: #runtime::Snapshots = #runtime::Snapshots {
                    version: #snapshot_version,
                    code: #code,
                    module: ::core::module_path!(),
                    ..<#kind as #runtime::Snapshottable>::CODEC
                };
                #every_id
            }
        })
    }
}

impl Snapshots {
    fn expand(&self, runtime: &Runtime) -> TokenStream {
        let every = self.every.iter();
        let interval_seconds = self.interval_seconds.iter();
        quote!(#runtime::Snapshots { #(every: #every,)* #(interval_seconds: #interval_seconds,)* ..__CODEC })
    }
}

fn fold_parameters() -> TokenStream {
    quote!(&mut self, __id: ::core::option::Option<&__Id>, __event: &__AnyEvent)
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
