//! `#[id]` and `#[ids]` fields. Whatever would let the stored id differ from the queried one is an error here.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Attribute, Field, Ident, Meta, Token, Type, ext::IdentExt, parse::Parser, punctuated::Punctuated};

use super::serde_options::SerdeOptions;
use crate::{
    arguments,
    errors::Errors,
    stand_ins::{self, Disguised},
    tokens::{self, Runtime, near},
};

#[derive(Clone)]
pub(super) struct Id {
    pub(super) kind: String,
    /// The field's name in the payload, then its aliases.
    pub(super) names: Vec<String>,
    /// The type inside any option or collection.
    element: Type,
    optional: bool,
    is_list: bool,
    /// Where `#[ids]` names the kind. The element is then a struct that has the ids, and otherwise it is the id itself.
    nested_at: Option<Span>,
}

impl Id {
    /// One id for an `#[id]` field, one for each kind of an `#[ids]` field, and none for any other.
    pub(super) fn parse(field: &Field, container: &SerdeOptions, errors: &mut Errors) -> Vec<Self> {
        let Some((marker_name, marker)) =
            arguments::take_marker(&mut field.attrs.clone(), &["id", "ids"], errors)
        else {
            return Vec::new();
        };
        let Some(ident) = &field.ident else {
            return errors.none(&marker, "an id needs a named field").unwrap_or_default();
        };
        let name = ident.unraw().to_string();
        let is_nested = marker_name == "ids";
        let kinds =
            if is_nested { nested_kinds(&marker, errors) } else { vec![own_kind(&marker, ident, errors)] };
        let (element, optional, is_list) = element(&field.ty, is_nested, errors);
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
        let of_kind = |kind: &Ident| Self {
            kind: kind.unraw().to_string(),
            names: names.clone(),
            element: element.clone(),
            optional,
            is_list,
            nested_at: is_nested.then(|| near(kind)),
        };
        kinds.iter().map(of_kind).collect()
    }

    pub(super) fn describe(&self, runtime: &Runtime) -> TokenStream {
        let Self { kind, names, element, optional, is_list, .. } = self;
        let nested =
            tokens::optional(self.nested_at.map(|_| quote!(#runtime::Probe::<#element>::NESTED_IDS)));
        quote!(#runtime::IdField { kind: #kind, names: &[#(#names),*], optional: #optional, is_list: #is_list, nested: #nested })
    }

    /// Whether the field itself holds the id, and at most one.
    pub(super) fn is_single(&self) -> bool {
        !self.is_list && self.nested_at.is_none()
    }

    /// The type of one id.
    fn id_type(&self, runtime: &Runtime) -> TokenStream {
        if self.nested_at.is_none() {
            return self.element.to_token_stream();
        }
        let has_id = stand_ins::has_id(runtime, &self.element, &self.kind);
        stand_ins::id_type(runtime, &self.element, &self.kind, &quote!({ #has_id }))
    }

    fn check_nested(&self, runtime: &Runtime) -> Option<TokenStream> {
        let kind = &self.kind;
        let has_id = stand_ins::has_id(runtime, &self.element, kind);
        let name = stand_ins::type_text(&self.element);
        Some(runtime.check(self.nested_at?, &quote!(has_nested_id(#has_id, #name, #kind))))
    }
}

fn own_kind(marker: &Attribute, field: &Ident, errors: &mut Errors) -> Ident {
    let given = arguments::list_of(marker, errors);
    if given.is_empty() {
        return field.clone();
    }
    let kind = syn::parse2(given.clone()).ok();
    kind.or_else(|| errors.none(given, "expected the kind of id, as in `#[id(account_id)]`"))
        .unwrap_or(field.clone())
}

fn nested_kinds(marker: &Attribute, errors: &mut Errors) -> Vec<Ident> {
    let kinds = Punctuated::<Ident, Token![,]>::parse_terminated.parse2(arguments::list_of(marker, errors));
    match kinds {
        Ok(kinds) if !kinds.is_empty() => kinds.into_iter().collect(),
        _ => errors
            .none(marker, "name the kinds of id in this field's value, as in `#[ids(product_id)]`")
            .unwrap_or_default(),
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
        "a flattened field has no name to find its id by; remove this, or put the id in a field of its own",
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
fn element(field: &Type, is_nested: bool, errors: &mut Errors) -> (Type, bool, bool) {
    const COLLECTIONS: [&str; 7] =
        ["Vec", "VecDeque", "LinkedList", "HashSet", "BTreeSet", "IndexSet", "BinaryHeap"];
    let mut kind = tokens::bare(field);
    let mut optional = false;
    let mut collections = 0;
    loop {
        let name = tokens::type_name(kind).map(Ident::to_string).unwrap_or_default();
        let (inner, is_collection) = match (kind, tokens::first_argument(kind)) {
            (Type::Array(array), _) => (&*array.elem, true),
            (_, Some(Type::Slice(slice))) if ["Box", "Arc"].contains(&&*name) => (&*slice.elem, true),
            (_, Some(inner)) if is_nested && ["Box", "Arc"].contains(&&*name) => {
                kind = tokens::bare(inner);
                continue;
            }
            (_, Some(inner)) if name == "Option" || COLLECTIONS.contains(&&*name) => {
                (inner, name != "Option")
            }
            _ => {
                let is_map = name.ends_with("Map") && tokens::first_argument(kind).is_some();
                if collections > 1
                    || is_map
                    || matches!(kind, Type::Tuple(_))
                    || ["f32", "f64"].contains(&&*name)
                {
                    let what = if is_nested {
                        "an `#[ids]` field holds a struct"
                    } else {
                        "an id is a string, an integer, a UUID or a newtype of one"
                    };
                    errors.add(field, format_args!("{what}, alone or in an option or a list"));
                }
                return (kind.clone(), optional, collections > 0);
            }
        };
        (kind, optional, collections) = (tokens::bare(inner), true, collections + u32::from(is_collection));
    }
}

/// `HasId` for each kind. Further fields of a kind must have the type of the first.
pub(super) fn expand(runtime: &Runtime, owner: &Ident, ids: &[Id]) -> TokenStream {
    let items = ids.iter().enumerate().map(|(index, id)| {
        let id_type = id.id_type(runtime);
        let check = id.check_nested(runtime);
        if let Some(first) = ids[..index].iter().find(|earlier| earlier.kind == id.kind) {
            let same =
                stand_ins::check_same_id(runtime, near(&id.element), &id_type, &first.id_type(runtime));
            return quote!(#check #same);
        }
        let kind = tokens::digest(&id.kind);
        let Disguised { name, items } = Disguised::new(runtime, &format!("__IdType{index}"), &id_type);
        quote! {
            #check
            #items

            #[automatically_derived]
            impl #runtime::HasId<#kind> for #owner {
                type Id = #name;
            }
        }
    });
    items.collect()
}
