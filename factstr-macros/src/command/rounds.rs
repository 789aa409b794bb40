//! Ids that come from other states. Those states must be loaded first, so a command names its states in rounds.

use proc_macro2::{Delimiter, Group, Ident, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{
    Expr, PatIdent,
    visit_mut::{self, VisitMut},
};

use super::parameter::{Kind, Parameter};
use crate::{errors::Errors, tokens::near};

/// What `self` becomes in an id expression, where the generated code has another `self`.
pub(super) const OWN_STATE: &str = "__own";

/// Finds the states that each id expression uses, and gives its parameter the round after theirs.
pub(super) fn assign(parameters: &mut [Parameter], is_method: bool, errors: &mut Errors) -> Option<()> {
    for number in 0..parameters.len() {
        let Kind::State { id, .. } = &parameters[number].kind else { continue };
        let mut round = 0;
        let id_tokens = map_variables(id.to_token_stream(), &mut |variable| {
            if !is_method || variable != "self" {
                return variable;
            }
            round = 1;
            Ident::new(OWN_STATE, near(&variable))
        });
        let is_state_called = |parameter: &Parameter, name: &Ident| {
            parameter.state().is_some() && parameter.name.as_ref() == Some(name)
        };
        if let Some(start) = receiver(id)
            .filter(|start| parameters[number..].iter().any(|later| is_state_called(later, start)))
        {
            return errors.none(
                start,
                format_args!("an id can only come from an earlier parameter; put `{start}` before this one"),
            );
        }
        let is_source = |&earlier: &usize| {
            parameters[earlier].state().is_some()
                && parameters[earlier].name.as_ref().is_some_and(|name| uses(id, name))
        };
        let sources: Vec<usize> = (0..number).filter(is_source).collect();
        let round = sources.iter().map(|&source| parameters[source].round + 1).fold(round, usize::max);

        let parameter = &mut parameters[number];
        if let Kind::State { id, .. } = &mut parameter.kind {
            **id = errors.ok(syn::parse2(id_tokens))?;
        }
        parameter.sources = sources;
        parameter.round = round;
    }
    Some(())
}

/// Whether an expression uses the variable of this name from outside it.
fn uses(expression: &Expr, name: &Ident) -> bool {
    let mut outside_closures = expression.clone();
    RemoveShadowing { name, is_bound: false }.visit_expr_mut(&mut outside_closures);
    let mut is_used = false;
    map_variables(outside_closures.to_token_stream(), &mut |variable| {
        is_used |= variable == *name;
        variable
    });
    is_used
}

/// Removes the closures that have a parameter of this name.
struct RemoveShadowing<'a> {
    name: &'a Ident,
    is_bound: bool,
}

impl VisitMut for RemoveShadowing<'_> {
    fn visit_expr_mut(&mut self, expression: &mut Expr) {
        self.is_bound = false;
        if let Expr::Closure(closure) = expression {
            closure.inputs.iter_mut().for_each(|input| self.visit_pat_mut(input));
        }
        if self.is_bound {
            *expression = syn::parse_quote!(());
        } else {
            visit_mut::visit_expr_mut(self, expression);
        }
    }

    fn visit_pat_ident_mut(&mut self, pattern: &mut PatIdent) {
        self.is_bound |= pattern.ident == *self.name;
    }
}

/// The `slot` of an expression such as `slot.patient_id` or `slot.patient().clone()`.
fn receiver(expression: &Expr) -> Option<&Ident> {
    let inner = match expression {
        Expr::Field(field) => &*field.base,
        Expr::MethodCall(call) => &*call.receiver,
        _ => return None,
    };
    if let Expr::Path(path) = inner { path.path.get_ident() } else { receiver(inner) }
}

/// Replaces each name that may be a variable. That leaves out fields, methods, functions, macros and parts of paths.
///
/// It looks at tokens, so that it also sees into the arguments of macros.
fn map_variables(tokens: TokenStream, replace: &mut impl FnMut(Ident) -> Ident) -> TokenStream {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let is_punct = |index: Option<usize>, letter: char, spacing: Spacing| {
        let token = index.and_then(|index| tokens.get(index));
        matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == letter && punct.spacing() == spacing)
    };
    let is_variable = |index: usize| {
        let two_back = index.checked_sub(2);
        let is_member =
            is_punct(index.checked_sub(1), '.', Spacing::Alone) && !is_punct(two_back, '.', Spacing::Joint);
        let is_in_path =
            is_punct(two_back, ':', Spacing::Joint) || is_punct(Some(index + 1), ':', Spacing::Joint);
        let is_called = matches!(tokens.get(index + 1), Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Parenthesis);
        let is_macro_or_label =
            ['!', ':'].into_iter().any(|letter| is_punct(Some(index + 1), letter, Spacing::Alone));
        !is_member && !is_in_path && !is_called && !is_macro_or_label
    };
    let mapped = tokens.iter().enumerate().map(|(index, token)| match token {
        TokenTree::Ident(name) if is_variable(index) => replace(name.clone()).into(),
        TokenTree::Group(group) => {
            let mut mapped = Group::new(group.delimiter(), map_variables(group.stream(), replace));
            mapped.set_span(group.span());
            mapped.into()
        }
        other => other.clone(),
    });
    mapped.collect()
}
