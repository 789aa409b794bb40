//! Comparing the commands that a test expects with those that reactors have executed.

use std::{any::Any, fmt::Debug};

use crate::Command;

/// Any number of commands, in order: one, `()`, or a `Vec`, array or tuple of these. Each needs `PartialEq` and `Debug`.
///
/// It is for bounds, and not for implementing: its hidden items can change in any release.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command, or a list or tuple of commands",
    label = "each command needs `#[derive(Debug, PartialEq)]` to be compared"
)]
pub trait Commands {
    #[doc(hidden)]
    fn push_to(self, list: &mut Vec<Box<dyn ExpectedCommand>>);
}

/// A command that a test expects.
pub trait ExpectedCommand: Debug {
    /// Shows a command that was executed, and says whether it equals this one. Returns `None` if it has another type.
    fn compare(&self, executed: &dyn Any) -> Option<(String, bool)>;
}

impl<C: Command + PartialEq + Debug> ExpectedCommand for C {
    fn compare(&self, executed: &dyn Any) -> Option<(String, bool)> {
        executed.downcast_ref::<C>().map(|executed| (format!("{executed:#?}\n"), executed == self))
    }
}

#[diagnostic::do_not_recommend]
impl<C: Command + PartialEq + Debug> Commands for C {
    fn push_to(self, list: &mut Vec<Box<dyn ExpectedCommand>>) {
        list.push(Box::new(self));
    }
}

#[diagnostic::do_not_recommend]
impl<C: Commands> Commands for Vec<C> {
    fn push_to(self, list: &mut Vec<Box<dyn ExpectedCommand>>) {
        self.into_iter().for_each(|commands| commands.push_to(list));
    }
}

#[diagnostic::do_not_recommend]
impl<C: Commands, const N: usize> Commands for [C; N] {
    fn push_to(self, list: &mut Vec<Box<dyn ExpectedCommand>>) {
        Vec::from(self).push_to(list);
    }
}

macro_rules! tuples {
    ($($member:ident)*) => {
        #[diagnostic::do_not_recommend]
        impl<$($member: Commands),*> Commands for ($($member,)*) {
            #[allow(non_snake_case, unused_variables)]
            fn push_to(self, list: &mut Vec<Box<dyn ExpectedCommand>>) {
                let ($($member,)*) = self;
                $($member.push_to(list);)*
            }
        }
        tuples!(@shorter $($member)*);
    };
    (@shorter) => {};
    (@shorter $first:ident $($rest:ident)*) => { tuples!($($rest)*); };
}

tuples!(A B C D E F G H);

/// The expected and the executed commands as text, unless they are the same.
pub(super) fn difference(
    expected: impl Commands,
    executed: &[(&str, Box<dyn Any + Send>)],
) -> Option<(String, String)> {
    let mut list = Vec::new();
    expected.push_to(&mut list);
    let is_equal = |(expected, (_, executed)): (&dyn ExpectedCommand, &(&str, Box<dyn Any + Send>))| {
        expected.compare(&**executed).is_some_and(|(_, is_equal)| is_equal)
    };
    if list.len() == executed.len() && list.iter().map(Box::as_ref).zip(executed).all(is_equal) {
        return None;
    }
    // Only the types of the expected commands are known to have `Debug`.
    let show = |(name, executed): &(&str, Box<dyn Any + Send>)| {
        let shown = list.iter().find_map(|expected| expected.compare(&**executed));
        shown.map_or_else(|| format!("{name} {{ .. }}\n"), |(text, _)| text)
    };
    let or_none = |text: String| if text.is_empty() { "no commands\n".to_owned() } else { text };
    let expected = list.iter().map(|expected| format!("{expected:#?}\n")).collect();
    Some((or_none(expected), or_none(executed.iter().map(show).collect())))
}
