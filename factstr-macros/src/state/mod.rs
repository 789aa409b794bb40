//! `#[aggregate]` and `#[projection]`.

mod event_enum;
mod expand;
mod id_type;
mod timer;
mod view;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{
    Attribute, Ident, ImplItem, ImplItemFn, ItemImpl, Meta, ReturnType, Signature, Type, ext::IdentExt,
    visit_mut::VisitMut,
};
use timer::Timer;
use view::View;

use crate::{
    arguments::{self, Arguments},
    command::{self, Handler, OwnId, Owner},
    errors::Errors,
    signature::{self, EventHandler},
    tokens::{self, Runtime},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Aggregate,
    Projection,
}

struct State {
    role: Role,
    kind: Type,
    ident: Ident,
    name: String,
    doc: String,
    /// One for each part of its id.
    id_kinds: Vec<Ident>,
    is_last_event_only: bool,
    denies_unknown_events: bool,
    event_enum: Ident,
    command_enum: Ident,
    snapshots: Option<Snapshots>,
    view: Option<View>,
    folds: Vec<EventHandler>,
    commands: Vec<Handler>,
    timers: Vec<Timer>,
    /// The tokens that the fold may depend on.
    code: String,
}

struct Snapshots {
    every: Option<u64>,
    interval_seconds: Option<u64>,
    version: u64,
}

pub(crate) fn expand(role: Role, given: TokenStream, item: TokenStream, errors: &mut Errors) -> TokenStream {
    let shared_keys =
        ["name", "id", "snapshot", "view", "last_event_only", "deny_unknown_events", "event_enum"];
    let (owner, own_keys): (_, &[_]) = match role {
        Role::Aggregate => ("`#[aggregate]`", &["command_enum"]),
        Role::Projection => ("`#[projection]`", &[]),
    };
    let given = Arguments::parse(owner, &[&shared_keys, own_keys].concat(), [given], errors);
    let Some((mut block, ident)) = signature::impl_block(owner, &item, errors) else { return item };
    let mut state = State::new(role, &given, &block, ident, errors);
    for item in &mut block.items {
        let only_decides = state.take_method(item, errors);
        if !only_decides {
            let mut item = item.clone();
            WithoutDocs.visit_impl_item_mut(&mut item);
            state.code += &item.to_token_stream().to_string();
        }
    }
    if state.folds.is_empty() && errors.is_empty() {
        errors.add(
            &block.self_ty,
            "add an `#[apply]` method for each event, such as `fn opened(&mut self, event: &Opened)`",
        );
    }
    let generated = (signature::is_plain(&block) && !state.folds.is_empty())
        .then(|| state.expand(&Runtime::find(), errors));
    quote!(#block #generated)
}

impl State {
    fn new(role: Role, given: &Arguments, block: &ItemImpl, ident: Ident, errors: &mut Errors) -> Self {
        let id_kinds = given.get("id").and_then(|id| id.id_kinds(errors)).unwrap_or_default();
        if role == Role::Aggregate && given.get("id").is_none() && errors.is_empty() {
            errors.add(
                &block.self_ty,
                "say which id this aggregate is loaded by, as in `#[aggregate(id = account_id)]`",
            );
        }
        let mut snapshots = given.get("snapshot").map(|list| {
            let given = Arguments::parse(
                "`snapshot`",
                &["every", "interval_seconds", "version"],
                [list.list(errors)],
                errors,
            );
            let mut number = |key| given.number(key, errors);
            Snapshots {
                every: number("every"),
                interval_seconds: number("interval_seconds"),
                version: number("version").unwrap_or(1),
            }
        });
        let last_event_only = given.flag("last_event_only", errors);
        if let Some(key) = last_event_only.filter(|_| snapshots.is_some()) {
            errors.add(key, "a state that reads one event gains nothing from snapshots; remove `snapshot`");
            snapshots = None;
        }
        let deny_unknown_events = given.flag("deny_unknown_events", errors);
        if let Some(key) = deny_unknown_events.filter(|_| given.get("id").is_none() && errors.is_empty()) {
            errors.add(key, "this looks for other events with the state's id, so it needs `id = ...`");
        }
        if let Some((key, _)) = deny_unknown_events.zip(last_event_only) {
            errors.add(key, "with `last_event_only`, an unknown event before the last would go unnoticed; remove one of the two");
        }
        let view = given.get("view").map(|view| View::parse(view, errors));
        let mut enum_name = |key, suffix| {
            let default = Ident::new(&format!("{}{suffix}", ident.unraw()), tokens::near(&ident));
            given.ident(key, &default.to_string(), errors).unwrap_or(default)
        };
        let event_enum = enum_name("event_enum", "Event");
        let command_enum = enum_name("command_enum", "Command");
        Self {
            role,
            kind: (*block.self_ty).clone(),
            name: given.name(errors).unwrap_or_else(|| ident.unraw().to_string()),
            doc: tokens::doc(&block.attrs),
            ident,
            id_kinds,
            is_last_event_only: last_event_only.is_some(),
            denies_unknown_events: deny_unknown_events.is_some(),
            event_enum,
            command_enum,
            snapshots,
            view,
            folds: Vec::new(),
            commands: Vec::new(),
            timers: Vec::new(),
            code: String::new(),
        }
    }

    /// Takes our attribute off a method, and returns whether it was `#[command]` or `#[timer]`.
    fn take_method(&mut self, item: &mut ImplItem, errors: &mut Errors) -> bool {
        let ImplItem::Fn(method) = item else { return false };
        let Some((name, marker)) =
            arguments::take_marker(&mut method.attrs, &["apply", "command", "timer"], errors)
        else {
            return false;
        };
        _ = match name {
            "apply" => self.add_fold(method, &marker, errors),
            "command" => self.add_command(method, &marker, errors),
            _ => self.add_timer(method, &marker, errors),
        };
        name != "apply"
    }

    fn add_fold(
        &mut self,
        ImplItemFn { sig, .. }: &mut ImplItemFn,
        marker: &Attribute,
        errors: &mut Errors,
    ) -> Option<()> {
        Arguments::parse("`#[apply]`", &[], [arguments::list_of(marker, errors)], errors);
        let id_parameters = self.take_id_parameters(sig, errors);
        if let Some(keyword) = sig.asyncness {
            return errors.none(keyword, "an `#[apply]` method is replayed at every load, so it cannot be async; remove `async`, and do I/O in a command or a reactor");
        }
        if matches!(&sig.output, ReturnType::Type(_, output) if !matches!(&**output, Type::Tuple(unit) if unit.elems.is_empty()))
        {
            return errors.none(&sig.output, "an event has already happened, so an `#[apply]` method returns nothing; do the check in a command");
        }
        signature::check_method(
            sig,
            true,
            "an `#[apply]` method changes the state; take `&mut self`",
            errors,
        )?;
        EventHandler::add(&mut self.folds, sig, id_parameters?, errors)
    }

    /// Takes `#[id]` off the parameters of an `#[apply]` method, even if it has mistakes, and says which had it.
    fn take_id_parameters(&self, sig: &mut Signature, errors: &mut Errors) -> Option<Vec<(usize, Type)>> {
        let mut found = Vec::new();
        for (number, parameter) in signature::parameters_mut(sig).enumerate() {
            let Some((_, marker)) = arguments::take_marker(&mut parameter.attrs, &["id"], errors) else {
                continue;
            };
            let id = if number == 0 {
                errors.none(marker, "the first parameter is the event; put the id after it")
            } else if !matches!(marker.meta, Meta::Path(_)) {
                errors.none(
                    marker,
                    "an `#[apply]` method can only take the state's own id; write `#[id]` alone",
                )
            } else if self.id_kinds.is_empty() && errors.is_empty() {
                errors.none(marker, "this state has no id; add `id = ...` to its attribute")
            } else {
                signature::referent(&parameter.ty, "id", errors).filter(|_| !self.id_kinds.is_empty())
            };
            found.push(id.map(|id| (number, id)));
        }
        found.into_iter().collect()
    }

    fn add_command(
        &mut self,
        method: &mut ImplItemFn,
        marker: &Attribute,
        errors: &mut Errors,
    ) -> Option<()> {
        let given = Arguments::parse("`#[command]`", &["id"], [arguments::list_of(marker, errors)], errors);
        tokens::ReplaceSelf(&self.kind).visit_signature_mut(&mut method.sig);
        let handler = Handler::parse(&mut method.sig, &method.attrs, errors);
        if self.role == Role::Projection {
            return errors.none(
                marker,
                "a projection has no commands; use `#[aggregate]`, or a free `#[command]` function",
            );
        }
        signature::check_method(
            &method.sig,
            false,
            "a command only decides; take `&self`, and change the state in an `#[apply]` method",
            errors,
        )?;
        let mut handler = handler?;
        if let Some(first) =
            self.commands.iter().find(|other| tokens::same_type(&other.command, &handler.command))
        {
            return errors.none(
                handler.command,
                format_args!(
                    "`{}` already handles this command; merge the two methods",
                    first.signature.ident
                ),
            );
        }
        let id = match given.get("id") {
            Some(id) => {
                OwnId::Given(Box::new(id.expression("an expression, as in `id = cmd.from`", errors)?.clone()))
            }
            None => OwnId::Fields(self.id_kinds.clone()),
        };
        if matches!(id, OwnId::Given(_)) {
            command::allow_unused_command(&mut method.sig);
        }
        handler.owner = Some(Owner { state: self.kind.clone(), id });
        self.commands.push(handler);
        Some(())
    }
}

struct WithoutDocs;

impl VisitMut for WithoutDocs {
    fn visit_attributes_mut(&mut self, attributes: &mut Vec<Attribute>) {
        attributes.retain(|attribute| !attribute.path().is_ident("doc"));
    }
}
