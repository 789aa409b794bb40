//! The `Command` impl of one handler.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::Expr;

use super::{Handler, OwnId, Owner, Parameter};
use crate::{
    signature,
    tokens::{self, Runtime, near},
};

/// How one parameter is asked for, passed, and listed in the catalog.
struct Plumbing {
    select: TokenStream,
    argument: TokenStream,
    state: TokenStream,
}

impl Handler {
    pub(crate) fn expand(&self, runtime: &Runtime) -> TokenStream {
        let Self { command, binding, output, doc, .. } = self;
        let own = self.owner.as_ref().map(|owner| self.own_state(runtime, owner));
        let others = self
            .parameters
            .iter()
            .zip(usize::from(own.is_some())..)
            .map(|(parameter, place)| parameter.plumb(runtime, place));
        let others: Vec<_> = others.collect();
        let all = || own.iter().chain(&others);
        let selects = all().map(|part| &part.select);
        let states = all().map(|part| &part.state);
        let arguments = own
            .iter()
            .map(|own| own.argument.clone())
            .chain([quote!(self)])
            .chain(others.iter().map(|part| part.argument.clone()));

        let function = &self.signature.ident;
        let awaiting = signature::awaiting(&self.signature);
        let function =
            self.owner.as_ref().map_or(quote!(#function), |Owner { state, .. }| quote!(<#state>::#function));
        let name = tokens::type_name(command)
            .map_or_else(|| command.to_token_stream().to_string(), ToString::to_string);
        let at_output = runtime.at(near(output));
        let decision = quote_spanned!(near(output)=> <#output as #at_output::Decision>);
        let error = quote_spanned!(near(output)=> <#decision::Fallibility as #at_output::Fallibility>::Error);
        let applied = self.owner.as_ref().map(|Owner { state, .. }| {
            let aggregate = tokens::type_name(state).map(ToString::to_string);
            runtime.check(
                near(output),
                &quote!(applied(#aggregate, <#state as #runtime::State>::TYPE.events, #decision::EMITS)),
            )
        });
        let body = quote! {
            type Error = #error;
            const EMITS: #runtime::Shape = #decision::EMITS;

            fn command_name(&self) -> &'static str {
                #name
            }

            fn select(&self, __needed: &mut #runtime::NeededStates) -> #runtime::Result<()> {
                #[allow(unused_variables)]
                let #binding = self;
                #(#selects;)*
                ::core::result::Result::Ok(())
            }

            async fn decide(
                &self,
                __context: &#runtime::Context<'_>,
            ) -> #runtime::Result<#runtime::Result<::std::vec::Vec<#runtime::NewEvent>, #error>> {
                #decision::into_events(#function(#(#arguments),*) #awaiting)
            }

            fn describe(__domain: &mut #runtime::Domain) {
                #[allow(unused_imports)]
                use #runtime::WithoutSchema as _;
                let __schema = #runtime::Probe::<Self>::NEW.schema();
                #runtime::add_command(__domain, #name, #doc, __schema, &[#(#states),*], #decision::EMITS);
            }
        };
        // A second handler for the command collides with this impl, so it points at the command.
        let at_command = runtime.at(near(command));
        quote_spanned! {near(command)=>
            #[automatically_derived]
            impl #at_command::Command for #command { #body }

            #applied
        }
    }

    fn own_state(&self, runtime: &Runtime, Owner { state, id }: &Owner) -> Plumbing {
        let id = match id {
            OwnId::None => quote!(&()),
            OwnId::Given(id) => quote_spanned!(near(id)=> &(#id)),
            OwnId::Field(field) => {
                let span = near(&self.command);
                let mut field = field.clone();
                field.set_span(span);
                let runtime = runtime.at(span);
                quote_spanned!(span=> &#runtime::AddThisFieldToTheCommandOrSetItsIdInTheAttribute(self).#field)
            }
        };
        Plumbing {
            select: quote!(__needed.own::<#state>(#id)?),
            argument: quote!(__context.one::<#state>(0)),
            state: listed(runtime, state),
        }
    }
}

fn listed(runtime: &Runtime, state: &syn::Type) -> TokenStream {
    tokens::optional(Some(quote!(<#state as #runtime::State>::TYPE)))
}

impl Parameter {
    fn plumb(&self, runtime: &Runtime, place: usize) -> Plumbing {
        match self {
            Self::One { state, id } => {
                let id = quote_spanned!(near(id)=> &(#id));
                Plumbing {
                    select: quote!(__needed.one::<#state>(#id)?),
                    argument: quote!(__context.one::<#state>(#place)),
                    state: listed(runtime, state),
                }
            }
            Self::Many { state, ids } => {
                // A field is borrowed; anything else already is something to iterate over.
                let ids = if matches!(ids, Expr::Field(_) | Expr::Index(_)) {
                    quote_spanned!(near(ids)=> &#ids)
                } else {
                    quote!(#ids)
                };
                Plumbing {
                    select: quote!(__needed.many::<#state>(#ids)?),
                    argument: quote!(&__context.many::<#state>(#place)),
                    state: listed(runtime, state),
                }
            }
            Self::Service(service) => Plumbing {
                select: quote!(__needed.end_parameter()),
                argument: quote!(__context.service::<#service>()?),
                state: tokens::optional(None::<TokenStream>),
            },
            Self::Plain(kind) => {
                let runtime = runtime.at(near(kind));
                let source = quote_spanned!(near(kind)=> <#kind as #runtime::CommandArgument<'_>>);
                Plumbing {
                    select: quote!(#source::select(__needed)?),
                    argument: quote!(#source::get(__context, #place)),
                    state: quote!(#source::STATE),
                }
            }
        }
    }
}
