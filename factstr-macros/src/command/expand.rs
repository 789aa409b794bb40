//! The `Command` impl of one handler.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::Ident;

use super::{
    Handler, OwnId, Owner,
    parameter::{self, Count},
    rounds::OWN_STATE,
    set,
};
use crate::{
    signature,
    stand_ins::{self, Disguised},
    tokens::{self, Runtime, near},
};

impl Handler {
    pub(crate) fn expand(&self, runtime: &Runtime) -> TokenStream {
        let Self { command, binding, output, doc, .. } = self;
        let (name, kind) = match self.timer_name() {
            Some(name) => (name.to_owned(), quote!(#runtime::ComponentKind::Timer)),
            None => (stand_ins::type_text(command), quote!(#runtime::ComponentKind::Command)),
        };
        let owner = self.owner.as_ref().map(|owner| &owner.state);
        let places = self.places();
        let selects = self.selects(runtime, &places);
        let call = self.call(runtime, &places);
        let own_listing = owner.map(|state| parameter::listed(runtime, state));
        let listings =
            own_listing.into_iter().chain(self.parameters.iter().map(|parameter| parameter.listing(runtime)));
        let outcomes = quote!(<__Output as #runtime::Outcomes<#output>>);

        let applies = owner.map(|state| quote!(#runtime::type_of::<#state>().events));
        let applied = owner.zip(applies.as_ref()).map(|(state, applies)| {
            let aggregate = stand_ins::type_text(state);
            runtime.check(near(output), &quote!(applied(#aggregate, #applies, #outcomes::EMITS)))
        });
        let applies = tokens::optional(applies);
        let returns_events = runtime.check(near(output), &quote!(returns_events(__IS_DECISION, #applies)));

        let Disguised { name: fallibility, items: disguise } =
            Disguised::new(runtime, "__Fallibility", &quote!(#outcomes::Fallibility));
        let error = quote!(<#fallibility as #runtime::Fallibility>::Error);
        let body = quote! {
            type Error = #error;
            const EMITS: #runtime::Shape = #outcomes::EMITS;

            fn command_name(&self) -> &'static str {
                #name
            }

            fn select(&self, __needed: &mut #runtime::NeededStates, __known: #runtime::KnownStates<'_>) -> #runtime::Result<()> {
                #[allow(unused_variables)]
                let #binding = self;
                #selects
                ::core::result::Result::Ok(())
            }

            async fn decide(
                &self,
                __context: &#runtime::Context<'_>,
            ) -> #runtime::Result<#runtime::Result<::std::vec::Vec<#runtime::NewEvent>, #error>> {
                #outcomes::into_events(#call)
            }

            fn describe(__domain: &mut #runtime::Domain) {
                let __schema = #runtime::Probe::<Self>::schema();
                #runtime::add_command(__domain, #kind, #name, #doc, __schema, &[#(#listings),*], #outcomes::EMITS);
            }
        };
        // A second handler for the command collides with this impl, so it points at the command.
        let at_command = runtime.at(near(command));
        let implementation = quote_spanned! {near(command)=>
            #[automatically_derived]
            impl #at_command::Command for #command { #body }
        };
        let membership = owner.and_then(tokens::type_name).map(|aggregate| {
            let member = set::member_trait(runtime, aggregate);
            quote!(#[automatically_derived] impl #member for #command { type Fallibility = #fallibility; })
        });
        let items = quote! {
            const __IS_DECISION: ::core::primitive::bool = #runtime::Probe::<#output>::IS_DECISION;
            type __Output = #runtime::CheckedOutput<__IS_DECISION, { #runtime::Probe::<#output>::IS_RESULT }>;
            #disguise
            #implementation
            #membership
            #returns_events
            #applied
        };
        stand_ins::scope(runtime, &items)
    }

    fn timer_name(&self) -> Option<&str> {
        if let OwnId::OfTimer { name } = &self.owner.as_ref()?.id { Some(name) } else { None }
    }

    /// The numbers of the parameters, in the order in which their states are named.
    fn order(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.parameters.len()).collect();
        order.sort_by_key(|&number| self.parameters[number].round);
        order
    }

    /// For each parameter, its place in that order. An aggregate's own state comes before them all.
    fn places(&self) -> Vec<usize> {
        let mut places = vec![0; self.parameters.len()];
        for (number, place) in self.order().into_iter().zip(usize::from(self.owner.is_some())..) {
            places[number] = place;
        }
        places
    }

    /// The statements that name the states, round by round.
    fn selects(&self, runtime: &Runtime, places: &[usize]) -> TokenStream {
        let states = quote!(__states);
        let mut statements = TokenStream::new();
        statements.extend(self.owner.as_ref().map(|owner| self.select_own_state(runtime, owner)));
        let mut round = 0;
        for parameter in self.order().into_iter().map(|number| &self.parameters[number]) {
            if parameter.round > round {
                round = parameter.round;
                statements.extend(quote! {
                    let ::core::option::Option::Some(#states) = __needed.end_round(__known) else {
                        return ::core::result::Result::Ok(());
                    };
                });
                statements.extend(self.owner.as_ref().map(|Owner { state, .. }| {
                    let own = Ident::new(OWN_STATE, Span::call_site());
                    let value = parameter::state_argument(&states, state, Count::One, 0);
                    quote!(let #own = #value;)
                }));
            }
            let bindings = parameter.sources.iter().filter_map(|&source| {
                let name = &self.parameters[source].name;
                let (state, count) = self.parameters[source].state()?;
                let value = parameter::state_argument(&states, state, count, places[source]);
                Some(quote!(#[allow(unused_variables)] let #name = #value;))
            });
            let select = parameter.select(runtime);
            statements.extend(quote!({ #(#bindings)* #select }));
        }
        statements
    }

    fn select_own_state(&self, runtime: &Runtime, Owner { state, id }: &Owner) -> TokenStream {
        let span = near(&self.command);
        let at_command = runtime.at(span);
        let field = |name: &Ident| {
            let mut name = name.clone();
            name.set_span(span);
            quote_spanned!(span=> &#at_command::AddThisFieldToTheCommandOrSetItsIdInTheAttribute(self).#name)
        };
        let id = match id {
            OwnId::OfTimer { .. } => return quote!(__needed.own_by_json::<#state>(&self.0);),
            OwnId::Given(id) => parameter::borrowed_id(runtime, state, id),
            OwnId::Fields(names) => match names.as_slice() {
                [] => quote!(&()),
                [only] => field(only),
                _ => parameter::joined_id(runtime, state, span, &names.iter().map(field).collect::<Vec<_>>()),
            },
        };
        quote!(__needed.own::<#state>(#id)?;)
    }

    /// The call of the user's function.
    fn call(&self, runtime: &Runtime, places: &[usize]) -> TokenStream {
        let owner = self.owner.as_ref().map(|owner| &owner.state);
        let own =
            owner.map(|state| parameter::state_argument(&quote!(__context.states), state, Count::One, 0));
        let others = self
            .parameters
            .iter()
            .zip(places)
            .map(|(parameter, &place)| parameter.argument(runtime, owner, place));
        let command = self.timer_name().is_none().then(|| quote!(self));
        let arguments = own.into_iter().chain(command).chain(others);
        let name = &self.signature.ident;
        let function = owner.map_or(quote!(#name), |state| quote!(<#state>::#name));
        let awaiting = signature::awaiting(&self.signature);
        quote!(#function(#(#arguments),*) #awaiting)
    }
}
