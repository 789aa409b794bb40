//! What a command handler may return, worked out by traits so that type aliases make no difference.

use std::{convert::Infallible, marker::PhantomData};

use crate::{Events, NewEvent, domain::event::event_type::Shape, error::Result};

pub trait Decision {
    type Fallibility: Fallibility;
    const EMITS: Shape;

    fn into_events(self) -> Result<Result<Vec<NewEvent>, ErrorOf<Self>>>;
}

type ErrorOf<D> = <<D as Decision>::Fallibility as Fallibility>::Error;

#[diagnostic::do_not_recommend]
impl<T: Events> Decision for T {
    type Fallibility = Never;
    const EMITS: Shape = T::SHAPE;

    fn into_events(self) -> Result<Result<Vec<NewEvent>, Infallible>> {
        self.into_new_events().map(Ok)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Events, E: Send> Decision for Result<T, E> {
    type Fallibility = Fails<E>;
    const EMITS: Shape = T::SHAPE;

    fn into_events(self) -> Result<Result<Vec<NewEvent>, E>> {
        self.map_or_else(|rejection| Ok(Err(rejection)), |events| events.into_new_events().map(Ok))
    }
}

/// Whether and how a handler fails. An aggregate's command enum fails as its first handler that can.
pub trait Fallibility {
    type Error: Send;
    type Or<Next: Fallibility>: Fallibility;
}

pub struct Never;

impl Fallibility for Never {
    type Error = Infallible;
    type Or<Next: Fallibility> = Next;
}

pub struct Fails<E>(PhantomData<E>);

impl<E: Send> Fallibility for Fails<E> {
    type Error = E;
    type Or<Next: Fallibility> = Self;
}

#[diagnostic::on_unimplemented(
    message = "the commands of this aggregate have different error types",
    label = "to execute the command enum, each error needs a `From` conversion into `{E}`"
)]
pub trait Lift<E>: Fallibility {
    fn lift(error: Self::Error) -> E;
}

impl<E> Lift<E> for Never {
    fn lift(error: Infallible) -> E {
        match error {}
    }
}

#[diagnostic::do_not_recommend]
impl<E, Own: Into<E> + Send> Lift<E> for Fails<Own> {
    fn lift(error: Own) -> E {
        error.into()
    }
}

/// A command that is handled by the aggregate whose name hashes to `AGGREGATE`.
pub trait CommandOf<const AGGREGATE: u64> {
    type Fallibility: Fallibility;
}
