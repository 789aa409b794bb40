//! `#[id]` fields. Whatever would let the stored id differ from the queried one is an error here.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Field, GenericArgument, Ident, Meta, PathArguments, Type, ext::IdentExt};

use super::serde_options::SerdeOptions;
use crate::{
    arguments,
    errors::Errors,
    tokens::{self, Runtime, near},
};

pub(super) struct Id {
    kind: String,
    /// The field's name in the payload, then its aliases.
    names: Vec<String>,
    /// The type of one id, inside any option or collection.
    element: Type,
    optional: bool,
    is_list: bool,
}

impl Id {
    pub(super) fn parse(field: &Field, container: &SerdeOptions, errors: &mut Errors) -> Option<Self> {
        let (_, marker) = arguments::take_marker(&mut field.attrs.clone(), &["id"], errors)?;
        let name = field
            .ident
            .as_ref()
            .or_else(|| errors.none(&marker, "an id needs a named field"))?
            .unraw()
            .to_string();
        let given = arguments::list_of(&marker, errors);
        let kind = (!given.is_empty()).then(|| {
            syn::parse2::<Ident>(given.clone())
                .ok()
                .or_else(|| errors.none(given, "expected the kind of id, as in `#[id(account_id)]`"))
        });
        let (element, optional, is_list) = element(&field.ty, errors);
        let serde = SerdeOptions::read("serde", &field.attrs);
        check_options(field, &serde, container, optional, errors);
        let stored = serde.field_name(container, &name, "serialize");
        if stored != serde.field_name(container, &name, "deserialize") {
            errors.add(
                &field.ident,
                "an id must have one name for serialising and deserialising; use a plain `rename`",
            );
        }
        let names = [vec![stored], serde.all("alias")].concat();
        Some(Self {
            kind: kind.flatten().map_or(name, |kind| kind.unraw().to_string()),
            names,
            element,
            optional,
            is_list,
        })
    }

    pub(super) fn describe(&self, runtime: &Runtime) -> TokenStream {
        let Self { kind, names, optional, is_list, .. } = self;
        quote!(#runtime::IdField { kind: #kind, names: &[#(#names),*], optional: #optional, is_list: #is_list })
    }
}

fn check_options(
    field: &Field,
    serde: &SerdeOptions,
    container: &SerdeOptions,
    optional: bool,
    errors: &mut Errors,
) {
    let mut refuse =
        |entry: Option<&Meta>, reason: &str| entry.into_iter().for_each(|entry| errors.add(entry, reason));
    refuse(
        serde.find(&["skip", "skip_serializing", "skip_deserializing"]),
        "an id must be stored and read back; remove this or `#[id]`",
    );
    refuse(
        serde.find(&["flatten"]),
        "an id must be a top-level field of the payload; remove this or `#[id]`",
    );
    refuse(
        serde.find(&["with", "serialize_with", "deserialize_with"]),
        "queries serialise an id by its type, and would miss this form; put the conversion on a newtype",
    );
    refuse(
        container.find(&["transparent", "from", "try_from", "into", "remote"]),
        "this changes the payload's fields, so its ids could not be found; remove it",
    );
    refuse(
        SerdeOptions::read("schemars", &field.attrs).find(&["rename", "skip"]),
        "the schema would disagree with the payload; use `#[serde(rename)]`",
    );
    // An absent option or collection holds no id, whether it is queried or decoded. Anything else would.
    let default = serde.find(&["default"]).or(container.find(&["default"]));
    refuse(
        default.filter(|entry| !optional || !matches!(entry, Meta::Path(_))),
        "an event without this id would decode with a default that no query finds; make the id an `Option`, or remove this",
    );
    refuse(
        serde.find(&["skip_serializing_if"]).filter(|_| !optional),
        "an id must always be stored; make it an `Option`, or remove this",
    );
}

/// Looks inside options and one collection. They are told by name, since an id itself may be any type.
/// Gives the type inside, whether there may be none of it, and whether there may be several.
fn element(field: &Type, errors: &mut Errors) -> (Type, bool, bool) {
    const COLLECTIONS: [&str; 7] =
        ["Vec", "VecDeque", "LinkedList", "HashSet", "BTreeSet", "IndexSet", "BinaryHeap"];
    let mut kind = tokens::bare(field);
    let mut optional = false;
    let mut collections = 0;
    loop {
        let name = tokens::type_name(kind).map(Ident::to_string).unwrap_or_default();
        let (inner, is_collection) = match (kind, first_argument(kind)) {
            (Type::Array(array), _) => (&*array.elem, true),
            (_, Some(Type::Slice(slice))) if ["Box", "Arc"].contains(&&*name) => (&*slice.elem, true),
            (_, Some(inner)) if name == "Option" || COLLECTIONS.contains(&&*name) => {
                (inner, name != "Option")
            }
            _ => {
                let is_map = name.ends_with("Map") && first_argument(kind).is_some();
                if collections > 1
                    || is_map
                    || matches!(kind, Type::Tuple(_))
                    || ["f32", "f64"].contains(&&*name)
                {
                    errors.add(field, "an id is a string, an integer, a UUID or a newtype of one, alone or in an option or a list");
                }
                return (kind.clone(), optional, collections > 0);
            }
        };
        (kind, optional, collections) = (tokens::bare(inner), true, collections + u32::from(is_collection));
    }
}

fn first_argument(kind: &Type) -> Option<&Type> {
    let Type::Path(path) = kind else { return None };
    let PathArguments::AngleBracketed(list) = &path.path.segments.last()?.arguments else { return None };
    if let GenericArgument::Type(first) = list.args.first()? { Some(first) } else { None }
}

/// `HasId` for each kind. Further fields of a kind must have the type of the first.
pub(super) fn expand(runtime: &Runtime, event: &Ident, ids: &[Id]) -> TokenStream {
    let items = ids.iter().enumerate().map(|(at, Id { kind, element, .. })| {
        match ids[..at].iter().find(|earlier| earlier.kind == *kind) {
            Some(Id { element: first, .. }) => {
                let runtime = runtime.at(near(element));
                quote_spanned!(near(element)=> const _: () = #runtime::same_id::<#element, #first>();)
            }
            None => {
                let kind = tokens::digest(kind);
                quote! {
                    #[automatically_derived]
                    impl #runtime::HasId<#kind> for #event {
                        type Id = #element;
                    }
                }
            }
        }
    });
    items.collect()
}
