//! An aggregate's command enum, which is a command itself.
//!
//! The macro cannot see how public the commands are. So the name is an alias of a generic enum: an impl on
//! that is only as public as its arguments, and may therefore name a private error type.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::Ident;

use super::Handler;
use crate::tokens::{self, Runtime};

pub(crate) fn expand(
    runtime: &Runtime,
    name: &Ident,
    aggregate: &Ident,
    handlers: &[Handler],
) -> TokenStream {
    let generic = format_ident!("__{name}");
    let commands: Vec<_> = handlers.iter().map(|handler| &handler.command).collect();
    let variants = tokens::variant_names(
        &handlers.iter().map(|handler| (&handler.command, &handler.signature.ident)).collect::<Vec<_>>(),
    );
    let slots: Vec<_> = (0..handlers.len()).map(|place| format_ident!("C{place}")).collect();
    let docs =
        handlers.iter().map(|handler| format!("Handled by `{aggregate}::{}`.", handler.signature.ident));
    let member = member_trait(runtime, aggregate);
    let failures: Vec<_> =
        commands.iter().map(|command| quote!(<#command as #member>::Fallibility)).collect();
    let first_failure = first_failure(runtime, &failures);
    let doc = format!("Any command of `{aggregate}`. A store executes it like the command inside.");
    let serde = runtime.text("serde");
    quote! {
        #[doc = #doc]
        #[allow(dead_code, private_interfaces, unreachable_pub)]
        pub type #name = #generic<#(#commands),*>;

        #[doc(hidden)]
        #[derive(::core::fmt::Debug, ::core::clone::Clone, ::core::cmp::PartialEq, #runtime::serde::Serialize, #runtime::serde::Deserialize)]
        #[serde(crate = #serde)]
        #[allow(dead_code, non_camel_case_types, unreachable_pub, clippy::enum_variant_names)]
        pub enum #generic<#(#slots),*> {
            #(#[doc = #docs] #variants(#slots),)*
        }

        const _: () = {
            #(
                #[automatically_derived]
                impl ::core::convert::From<#commands> for #name {
                    fn from(__command: #commands) -> Self {
                        Self::#variants(__command)
                    }
                }
            )*

            // The error is a parameter, so the compiler works it out once and not in every bound. That also defers
            // the bounds: handlers with unrelated errors only make this enum no command.
            #[automatically_derived]
            #[allow(private_bounds)]
            impl<__Error: ::core::marker::Send> #runtime::Command for #name
            where
                #first_failure: #runtime::Fallibility<Error = __Error>,
                #(#failures: #runtime::Lift<__Error>,)*
            {
                type Error = __Error;
                const EMITS: #runtime::Shape = #runtime::Shape::Many(&[#(<#commands as #runtime::Command>::EMITS),*]);

                fn command_name(&self) -> &'static str {
                    match self {
                        #(Self::#variants(__command) => #runtime::Command::command_name(__command),)*
                    }
                }

                fn select(&self, __needed: &mut #runtime::NeededStates, __known: #runtime::KnownStates<'_>) -> #runtime::Result<()> {
                    match self {
                        #(Self::#variants(__command) => #runtime::Command::select(__command, __needed, __known),)*
                    }
                }

                async fn decide(
                    &self,
                    __context: &#runtime::Context<'_>,
                ) -> #runtime::Result<#runtime::Result<::std::vec::Vec<#runtime::NewEvent>, __Error>> {
                    ::core::result::Result::Ok(match self {
                        #(Self::#variants(__command) => {
                            #runtime::Command::decide(__command, __context).await?.map_err(<#failures as #runtime::Lift<__Error>>::lift)
                        })*
                    })
                }

                fn describe(__domain: &mut #runtime::Domain) {
                    #(<#commands as #runtime::Command>::describe(__domain);)*
                }
            }
        };
    }
}

/// The trait through which the enum learns of each command's error. It is not `Command` itself, so that a second handler
/// elsewhere gets one error and does not make the enum ambiguous too.
pub(super) fn member_trait(runtime: &Runtime, aggregate: &Ident) -> TokenStream {
    let aggregate = tokens::digest(&aggregate.to_string());
    quote!(#runtime::CommandOf<#aggregate>)
}

/// The first of these that has an error. The compiler's work grows with the nesting, so they form a balanced tree.
fn first_failure(runtime: &Runtime, failures: &[TokenStream]) -> TokenStream {
    match failures {
        [] => quote!(#runtime::Never),
        [only] => only.clone(),
        _ => {
            let (left, right) = failures.split_at(failures.len() / 2);
            let left = first_failure(runtime, left);
            let right = first_failure(runtime, right);
            quote!(<#left as #runtime::Fallibility>::Or<#right>)
        }
    }
}
