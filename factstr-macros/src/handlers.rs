//! `#[reactor]` and `#[read_model]`: an impl block of `#[on]` methods, and a few that frame them.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::{ImplItem, ItemImpl, Signature, ext::IdentExt};

use crate::{
    arguments::{self, Arguments},
    errors::Errors,
    event::union,
    signature::{self, EventHandler},
    stand_ins::{self, CheckedEvent},
    tokens::{self, Runtime, near},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Reactor,
    ReadModel,
}

#[derive(Default)]
struct Methods {
    handlers: Vec<EventHandler>,
    /// The other marked methods, each under its marker's name.
    hooks: Vec<(&'static str, Signature)>,
}

pub(crate) fn expand(role: Role, given: TokenStream, item: TokenStream, errors: &mut Errors) -> TokenStream {
    let (owner, keys, markers): (_, &[_], &[_]) = match role {
        Role::Reactor => ("`#[reactor]`", &["name"], &["on", "before_batch", "after_batch"]),
        Role::ReadModel => ("`#[read_model]`", &["name", "version"], &["on", "reset"]),
    };
    let given = Arguments::parse(owner, keys, [given], errors);
    let Some((mut block, ident)) = signature::impl_block(owner, &item, errors) else { return item };
    let methods = Methods::take(&mut block, markers, errors);
    let name = given.name(errors);
    let version = given.version(errors);
    let missing = [
        (
            name.is_none(),
            "give it a name for its checkpoint, as in `name = \"mailer\"`; a type's name is too easily changed",
        ),
        (
            methods.handlers.is_empty(),
            "add an `#[on]` method for each event, such as `async fn opened(&self, event: &Opened)`",
        ),
        (
            role == Role::ReadModel && methods.hooks.is_empty(),
            "add a `#[reset]` method that drops and creates the tables: `async fn reset(&self, sql: &Sql)`",
        ),
    ];
    if let Some((_, advice)) = missing.iter().find(|(is_missing, _)| *is_missing && errors.is_empty()) {
        errors.add(&block.self_ty, advice);
    }
    let is_complete = signature::is_plain(&block) && (role == Role::Reactor || !methods.hooks.is_empty());
    let name = name.unwrap_or_else(|| ident.unraw().to_string());
    let generated = is_complete.then(|| methods.expand(&Runtime::find(), role, &block, &name, version));
    quote!(#block #generated)
}

impl Methods {
    fn take(block: &mut ItemImpl, markers: &[&'static str], errors: &mut Errors) -> Self {
        let mut methods = Self::default();
        for item in &mut block.items {
            let ImplItem::Fn(method) = item else { continue };
            let Some((name, marker)) = arguments::take_marker(&mut method.attrs, markers, errors) else {
                continue;
            };
            Arguments::parse(&format!("`#[{name}]`"), &[], [arguments::list_of(&marker, errors)], errors);
            if signature::check_method(
                &method.sig,
                false,
                "take `&self`, and keep what changes behind a mutex or an atomic",
                errors,
            )
            .is_none()
            {
                continue;
            }
            if name == "on" {
                EventHandler::add(&mut methods.handlers, &method.sig, Vec::new(), errors);
            } else if methods.hooks.iter().any(|(other, _)| *other == name) {
                errors.add(marker, format_args!("there is already a `#[{name}]` method; merge the two"));
            } else {
                methods.hooks.push((name, method.sig.clone()));
            }
        }
        methods
    }

    fn expand(
        &self,
        runtime: &Runtime,
        role: Role,
        block: &ItemImpl,
        name: &str,
        version: u32,
    ) -> TokenStream {
        let kind = &block.self_ty;
        let doc = tokens::doc(&block.attrs);
        let (implemented, context, hook_input) = match role {
            Role::Reactor => {
                (quote!(#runtime::Reactor), quote!(#runtime::Reaction), quote!([#runtime::EventRecord]))
            }
            Role::ReadModel => (quote!(#runtime::ReadModel), quote!(#runtime::Sql), quote!(#runtime::Sql)),
        };
        let outcome = quote!(#runtime::Result<(), #runtime::BoxError>);
        let events = CheckedEvent::all(runtime, self.handlers.iter().map(|handler| &handler.event));
        let branches =
            self.handlers.iter().zip(&events).map(|(handler, CheckedEvent { wrapper: event, .. })| {
                let call = handler.call(
                    runtime,
                    &quote!(&__event),
                    &quote!(HandlerArgument<'_, #context>),
                    &quote!(__record, __context),
                );
                let result = into_result(runtime, &handler.signature, &call);
                quote! {
                    if <#event as #runtime::Event>::SHAPE.includes(__record) {
                        let __event = <#event as #runtime::Event>::from_record(__record)?.0;
                        return #result;
                    }
                }
            });
        let hooks = self.hooks.iter().map(|(marker, signature)| {
            let hook = format_ident!("{marker}");
            let method = &signature.ident;
            let awaiting = signature::awaiting(signature);
            let input = signature::parameters(signature)
                .map(|parameter| quote_spanned!(near(&parameter.ty)=> __input));
            let result = into_result(runtime, signature, &quote!(Self::#method(self, #(#input),*) #awaiting));
            quote!(async fn #hook(&self, __input: &#hook_input) -> #outcome { #result })
        });
        let shape = union::shape_of(runtime, events.iter().map(|event| &event.wrapper));
        let spans = self.handlers.iter().map(|handler| near(&handler.event));
        let distinct = union::check_distinct(runtime, &quote!(<#kind as #implemented>::TYPE.events), spans);
        let checks = events.iter().map(|event| &event.items);
        let items = quote! {
            #(#checks)*

            #[automatically_derived]
            impl #implemented for #kind {
                const TYPE: &'static #runtime::HandlerType = &#runtime::HandlerType { name: #name, doc: #doc, version: #version, events: #shape };

                async fn handle(&self, __record: &#runtime::EventRecord, __context: &#context) -> #outcome {
                    #(#branches)*
                    ::core::result::Result::Ok(())
                }

                #(#hooks)*
            }

            #distinct
        };
        stand_ins::scope(runtime, &items)
    }
}

fn into_result(runtime: &Runtime, signature: &Signature, call: &TokenStream) -> TokenStream {
    match &signature.output {
        syn::ReturnType::Type(_, output) => quote!(<#output as #runtime::Handled>::into_result(#call)),
        syn::ReturnType::Default => quote!(<() as #runtime::Handled>::into_result(#call)),
    }
}
