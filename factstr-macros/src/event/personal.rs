//! `#[personal]` fields. Whatever would let a value be stored in clear is an error here.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Field, Fields, Ident, ext::IdentExt};

use super::{ids::Id, serde_options::SerdeOptions};
use crate::{
    arguments,
    errors::Errors,
    tokens::{Runtime, near},
};

/// A field that is marked as personal, or whose type looks as if it should be.
pub(super) struct Personal {
    field: Field,
    /// Its name in the payload and its aliases, and the id that says whose data it is. It is `None` without the mark.
    declaration: Option<(Vec<String>, Id)>,
}

impl Personal {
    pub(super) fn parse(
        field: &Field,
        all_fields: &Fields,
        container: &SerdeOptions,
        errors: &mut Errors,
    ) -> Option<Self> {
        let Some((_, marker)) = arguments::take_marker(&mut field.attrs.clone(), &["personal"], errors)
        else {
            let is_suspect = field.ty.to_token_stream().to_string().contains("Personal");
            return is_suspect.then(|| Self { field: field.clone(), declaration: None });
        };
        if is_id(field) {
            return errors.none(
                &marker,
                "an id stays readable after an erasure, so it cannot be personal; give the subject an id that says nothing about \
                 them, such as a UUID, and keep this value in another field",
            );
        }
        let given = arguments::list_of(&marker, errors);
        let (Some(name), Ok(subject)) = (&field.ident, syn::parse2::<Ident>(given)) else {
            return errors.none(
                &marker,
                "name the `#[id]` field that says whose data this is, as in `#[personal(patient_id)]`",
            );
        };
        let subject = find_subject(&subject, all_fields, container, errors)?;
        let serde = SerdeOptions::read("serde", &field.attrs);
        check_options(field, &serde, errors);
        let name = name.unraw().to_string();
        let stored = serde.field_name(container, &name, "serialize");
        if stored != serde.field_name(container, &name, "deserialize") {
            errors.add(
                &field.ident,
                "a personal field must have one name for serialising and deserialising; use a plain `rename`",
            );
        }
        let names = [vec![stored], serde.all("alias")].concat();
        Some(Self { field: field.clone(), declaration: Some((names, subject)) })
    }

    pub(super) fn describe(&self, runtime: &Runtime) -> Option<TokenStream> {
        let (names, Id { kind, names: subject_names, .. }) = self.declaration.as_ref()?;
        Some(quote! {
            #runtime::PersonalNames { names: &[#(#names),*], subject_names: &[#(#subject_names),*], kind: #kind }
        })
    }

    /// The check that the field has the mark exactly if its type is `Personal`.
    pub(super) fn check(&self, runtime: &Runtime) -> TokenStream {
        let kind = &self.field.ty;
        let is_marked = self.declaration.is_some();
        runtime.check(near(kind), &quote!(marks_personal(#is_marked, #runtime::Probe::<#kind>::IS_PERSONAL)))
    }
}

fn is_id(field: &Field) -> bool {
    field.attrs.iter().any(|found| found.path().is_ident("id") || found.path().is_ident("ids"))
}

fn find_subject(name: &Ident, fields: &Fields, container: &SerdeOptions, errors: &mut Errors) -> Option<Id> {
    let field =
        fields.iter().find(|field| field.ident.as_ref().is_some_and(|own| own.unraw() == name.unraw()));
    let Some(field) = field else {
        return errors
            .none(name, "this event has no such field; name the `#[id]` field that says whose data this is");
    };
    // The field's own mistakes have been reported where its ids were read.
    match Id::parse(field, container, &mut Errors::default()).pop() {
        Some(id) if id.is_single() => Some(id),
        Some(_) => {
            errors.none(name, "a personal field belongs to one subject; name a field that holds one id")
        }
        None => errors
            .none(name, format_args!("a subject is named by its id; mark the field `{name}` with `#[id]`")),
    }
}

fn check_options(field: &Field, serde: &SerdeOptions, errors: &mut Errors) {
    if let Some(option) = serde.find(&["flatten", "with", "serialize_with", "deserialize_with"]) {
        errors.add(
            option,
            "a personal field is stored under its own name, and as its type writes it; remove this, or put it on a type inside `Personal`",
        );
    }
    if let Some(option) = SerdeOptions::read("schemars", &field.attrs).find(&["rename", "skip"]) {
        errors.add(option, "the schema would disagree with the payload; use `#[serde(rename)]`");
    }
}
