//! `#[cfg]` on a method, which the compiler has not evaluated yet when an attribute macro runs.

use proc_macro2::{Ident, Span, TokenStream};
use quote::quote;
use syn::{ImplItem, ItemImpl};

use crate::tokens::Runtime;

/// If a method has a `#[cfg]`, the block twice under the macro `name` again: with the method where the condition
/// holds, and without it elsewhere. The compiler expands only one, which settles the next condition in turn.
pub(crate) fn split(name: &str, arguments: &TokenStream, item: &TokenStream) -> Option<TokenStream> {
    let mut with: ItemImpl = syn::parse2(item.clone()).ok()?;
    let (place, condition) = with.items.iter_mut().enumerate().find_map(|(place, item)| {
        let ImplItem::Fn(method) = item else { return None };
        let found = method.attrs.iter().position(|attribute| attribute.path().is_ident("cfg"))?;
        Some((place, method.attrs.remove(found).meta.require_list().ok()?.tokens.clone()))
    })?;
    let mut without = with.clone();
    without.items.remove(place);
    let runtime = Runtime::find();
    let name = Ident::new(name, Span::call_site());
    Some(quote! {
        #[cfg(#condition)]
        #[#runtime::#name(#arguments)]
        #with

        #[cfg(not(#condition))]
        #[#runtime::#name(#arguments)]
        #without
    })
}
