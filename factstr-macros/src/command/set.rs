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
    let generic = format_ident!("{name}Of");
    let commands: Vec<_> = handlers.iter().map(|handler| &handler.command).collect();
    let variants = tokens::variant_names(
        &handlers.iter().map(|handler| (&handler.command, &handler.signature.ident)).collect::<Vec<_>>(),
    );
    let slots: Vec<_> = (0..handlers.len()).map(|place| format_ident!("C{place}")).collect();
    let docs =
        handlers.iter().map(|handler| format!("Handled by `{aggregate}::{}`.", handler.signature.ident));
    let failures: Vec<_> = handlers
        .iter()
        .map(|Handler { output, .. }| quote!(<#output as #runtime::Decision>::Failure))
        .collect();
    let first_failure = failures
        .iter()
        .fold(quote!(#runtime::Never), |so_far, next| quote!(<#so_far as #runtime::Failure>::Or<#next>));
    let (doc, serde) = (
        format!("Any command of `{aggregate}`. A store executes it like the command inside."),
        runtime.text("serde"),
    );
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
            type __Error = <#first_failure as #runtime::Failure>::Error;

            #(
                #[automatically_derived]
                impl ::core::convert::From<#commands> for #name {
                    fn from(__command: #commands) -> Self {
                        Self::#variants(__command)
                    }
                }
            )*

            // The `for` defers the bounds: handlers with unrelated errors only make this enum no command.
            #[automatically_derived]
            #[allow(private_bounds)]
            impl #runtime::Command for #name
            where
                #(for<'__a> #failures: #runtime::Lift<__Error>,)*
            {
                type Error = __Error;
                const EMITS: #runtime::Shape = #runtime::Shape::Many(&[#(<#commands as #runtime::Command>::EMITS),*]);

                fn command_name(&self) -> &'static str {
                    match self {
                        #(Self::#variants(__command) => #runtime::Command::command_name(__command),)*
                    }
                }

                fn select(&self, __selection: &mut #runtime::Selection) -> #runtime::Result<()> {
                    match self {
                        #(Self::#variants(__command) => #runtime::Command::select(__command, __selection),)*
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
