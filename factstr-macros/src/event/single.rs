//! One event: a struct, or the struct that stands in for a variant with fields of its own.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Attribute, Fields, Ident, Type, ext::IdentExt};

use super::{
    ids::{self, Id},
    personal::Personal,
    serde_options::SerdeOptions,
};
use crate::{
    arguments::{self, Arguments},
    errors::Errors,
    stand_ins,
    tokens::{self, Runtime, near},
};

pub(super) struct Single {
    ident: Ident,
    rust_name: String,
    doc: String,
    name: String,
    pub(super) aliases: Vec<String>,
    version: u32,
    upgrades: Option<Type>,
    downgrades: Option<Ident>,
    is_unit: bool,
    ids: Vec<Id>,
    personal: Vec<Personal>,
    field_aliases: Vec<(String, String)>,
    /// For a variant, the enum that the user's conversions name, and the closures to and from it.
    pub(super) through: Option<(Ident, TokenStream, TokenStream)>,
}

impl Single {
    pub(super) fn parse(
        ident: Ident,
        rust_name: String,
        default_name: String,
        attributes: &[Attribute],
        serde: &SerdeOptions,
        fields: &Fields,
        errors: &mut Errors,
    ) -> Self {
        let lists: Vec<_> = attributes
            .iter()
            .filter(|found| found.path().is_ident("event"))
            .map(|found| arguments::list_of(found, errors))
            .collect();
        let given = Arguments::parse(
            "`#[event]`",
            &["name", "alias", "version", "upgrades", "downgrades"],
            lists,
            errors,
        );
        for misplaced in
            attributes.iter().filter(|found| found.path().is_ident("id") || found.path().is_ident("ids"))
        {
            errors.add(misplaced, "put `#[id]` on the field that holds the id");
        }
        for misplaced in attributes.iter().filter(|found| found.path().is_ident("personal")) {
            errors.add(misplaced, "put `#[personal]` on each field that holds personal data");
        }
        for misplaced in
            fields.iter().flat_map(|field| &field.attrs).filter(|found| found.path().is_ident("event"))
        {
            errors.add(
                misplaced,
                "put `#[event]` on the struct or variant; rename a field with `#[serde(rename)]`",
            );
        }
        let upgrades = given.kind("upgrades", errors);
        let downgrades = given.get("downgrades").and_then(|flag| {
            Arguments::parse("`downgrades`", &[], [flag.list(errors)], errors);
            upgrades.as_ref().map(|_| flag.key.clone()).or_else(|| {
                errors.none(&flag.key, "`downgrades` goes back to the type in `upgrades = ...`; add that")
            })
        });
        let field_aliases = fields
            .iter()
            .filter_map(|field| Some((field.ident.as_ref()?, SerdeOptions::read("serde", &field.attrs))))
            .flat_map(|(field, options)| {
                let name = options.field_name(serde, &field.unraw().to_string(), "deserialize");
                options.all("alias").into_iter().map(move |alias| (name.clone(), alias))
            });
        Self {
            ident,
            rust_name,
            doc: tokens::doc(attributes),
            name: given.name(errors).unwrap_or(default_name),
            aliases: given.all("alias").filter_map(|alias| alias.name(errors)).collect(),
            version: given.version(errors),
            upgrades,
            downgrades,
            field_aliases: field_aliases.collect(),
            ids: fields.iter().flat_map(|field| Id::parse(field, serde, errors)).collect(),
            personal: fields
                .iter()
                .filter_map(|field| Personal::parse(field, fields, serde, errors))
                .collect(),
            is_unit: matches!(fields, Fields::Unit),
            through: None,
        }
    }

    pub(super) fn expand(&self, runtime: &Runtime) -> TokenStream {
        let Self { ident, rust_name, doc, name, aliases, version, .. } = self;
        let ids = self.ids.iter().map(|id| id.describe(runtime));
        let personal = self.personal.iter().filter_map(|field| field.describe(runtime));
        let personal_checks = self.personal.iter().map(|field| field.check(runtime));
        let field_aliases = self.field_aliases.iter().map(|(field, alias)| quote!((#field, #alias)));
        let previous =
            tokens::optional(self.upgrades.as_ref().map(|old| quote!(<#old as #runtime::Stored>::TYPE)));
        let upgrade = self.upgrade(runtime);
        let downgrade = tokens::optional(self.downgrade(runtime));
        let order = self
            .upgrades
            .as_ref()
            .map(|old| runtime.check(near(old), &quote!(in_order(<#ident as #runtime::Stored>::TYPE))));
        let (stored, value, rebuild) = match self.is_unit {
            true => (quote!(#runtime::NoFields), quote!(&#runtime::NoFields {}), quote!(.map(|_| Self {}))),
            false => (quote!(#ident), quote!(self), quote!()),
        };
        let digest = tokens::digest(name);
        let has_ids = ids::expand(runtime, ident, &self.ids);
        let items = quote! {
            #[automatically_derived]
            impl #runtime::Stored for #ident {
                const TYPE: &'static #runtime::EventType = &#runtime::EventType {
                    name: #name,
                    digest: #digest,
                    aliases: &[#(#aliases),*],
                    version: #version,
                    ids: &[#(#ids),*],
                    personal: &[#(#personal),*],
                    field_aliases: &[#(#field_aliases),*],
                    previous: #previous,
                    downgrade: #downgrade,
                    read: #runtime::read::<Self>,
                    schema: <#stored as #runtime::DerivesJsonSchema>::schema,
                    type_id: ::core::any::TypeId::of::<Self>,
                    rust_name: #rust_name,
                    doc: #doc,
                };

                fn encode(&self) -> #runtime::Result<#runtime::Payload> {
                    <#stored as #runtime::DerivesSerialize>::encode(#value)
                }

                fn decode(__payload: &::core::primitive::str) -> #runtime::Result<Self> {
                    <#stored as #runtime::DerivesDeserialize>::decode(__payload) #rebuild
                }

                fn validator() -> &'static #runtime::ValidatorCell {
                    static __VALIDATOR: #runtime::ValidatorCell = #runtime::ValidatorCell::new();
                    &__VALIDATOR
                }

                #upgrade
            }

            #[automatically_derived]
            impl #runtime::Event for #ident {
                const SHAPE: #runtime::Shape = #runtime::Shape::One(<Self as #runtime::Stored>::TYPE);

                fn into_new_event(self) -> #runtime::Result<#runtime::NewEvent> {
                    #runtime::encode(&self)
                }

                fn __from_view(__view: #runtime::EventView<'_>) -> #runtime::Result<Self> {
                    #runtime::decode(__view)
                }
            }

            #has_ids
            #order
            #(#personal_checks)*
        };
        stand_ins::scope(runtime, &items)
    }

    fn upgrade(&self, runtime: &Runtime) -> Option<TokenStream> {
        let old = self.upgrades.as_ref()?;
        let ident = &self.ident;
        let convert = match &self.through {
            None => quote!(<#old as #runtime::Converts<#ident>>::convert),
            Some((owner, _, from_enum)) => {
                quote!(|__old| <#old as #runtime::Converts<#owner>>::convert(__old).and_then(#from_enum))
            }
        };
        Some(quote! {
            fn upgrade(__view: #runtime::EventView<'_>) -> #runtime::Result<Self> {
                #runtime::upgrade::<#old, Self>(__view, #convert)
            }
        })
    }

    fn downgrade(&self, runtime: &Runtime) -> Option<TokenStream> {
        let old = self.upgrades.as_ref()?;
        let span = near(self.downgrades.as_ref()?);
        // The compiler blames the type that lacks the conversion, so that name is placed on the attribute.
        let mut source = self.through.as_ref().map_or(&self.ident, |(owner, ..)| owner).clone();
        source.set_span(span);
        let convert = quote_spanned!(span=> <#source as #runtime::Converts<#old>>::convert);
        let convert = match &self.through {
            None => convert,
            Some((_, into_enum, _)) => quote!(|__new| #convert((#into_enum)(__new))),
        };
        Some(quote!(|__record| #runtime::downgrade::<Self, #old>(__record, #convert)))
    }
}
