//! Choosing some of a view's states by one of its keys.

use std::{
    fmt,
    marker::PhantomData,
    ops::{Bound, RangeBounds},
};

use super::page::{Listing, Page, PageCursor};
use crate::{
    AsKey, HasView, View, ViewRow,
    domain::{
        state::id::Seal,
        view::{KeyParts, encoding::after_all_with},
    },
    error::Result,
    subscription::copy::{row, table::KeyRange},
};

/// Some of a view's states, in order. [`View::list`] and [`View::find`] begin one, and [`page`](Self::page),
/// [`all`](Self::all) and [`count`](Self::count) run it.
///
/// `Parts` is the tuple of the parts of the key that can still be compared. Give the first ones to [`equal`](Self::equal), and
/// then at most one to [`range`](Self::range).
#[must_use = "nothing is read until `page`, `all` or `count`"]
pub struct Search<S, Parts> {
    view: View<S>,
    listing: Listing,
    parts: PhantomData<fn() -> Parts>,
}

impl<S: HasView, Parts> Search<S, Parts> {
    pub(super) fn by_id(view: View<S>) -> Self {
        Self { view, listing: Listing::by_id(), parts: PhantomData }
    }

    pub(super) fn by_key(view: View<S>, number: usize) -> Self {
        let key = &S::VIEW.keys[number];
        let listing = Listing::new(row::key_prefix(number), format!("{} {}", key.name, key.shape));
        Self { view, listing, parts: PhantomData }
    }

    /// Keeps the states whose next part of the key has this value.
    pub fn equal(self, value: impl AsKey<Parts::First>) -> Search<S, Parts::Rest>
    where
        Parts: KeyParts,
    {
        let range = KeyRange::starting_with(&self.with_part(&value));
        self.within(range)
    }

    /// Keeps the states whose next part of the key is in this range. As in Rust, `None` is less than every `Some`.
    pub fn range<V: AsKey<Parts::First>>(self, values: impl RangeBounds<V>) -> Search<S, ()>
    where
        Parts: KeyParts,
    {
        let after = match values.start_bound() {
            Bound::Included(value) => self.with_part(value),
            Bound::Excluded(value) => after_all_with(&self.with_part(value)),
            Bound::Unbounded => self.listing.range.after.clone(),
        };
        let before = match values.end_bound() {
            Bound::Included(value) => after_all_with(&self.with_part(value)),
            Bound::Excluded(value) => self.with_part(value),
            Bound::Unbounded => self.listing.range.before.clone(),
        };
        self.within(KeyRange { after, before })
    }

    /// Reverses the order.
    pub fn descending(mut self) -> Self {
        self.listing.backwards = true;
        self
    }

    /// Goes on after the page that gave this [cursor](Page::next). With `None`, it starts at the first state.
    ///
    /// A state whose key stays the same is on exactly one page, whatever happens to the others meanwhile. One whose key changes
    /// may be seen at its old place, at its new one, at both or at neither.
    pub fn after(mut self, cursor: impl Into<Option<PageCursor>>) -> Self {
        self.listing.cursor = cursor.into();
        self
    }

    /// The next states, at most `limit` of them. It reads only those, however many the view has and whatever pages came before.
    ///
    /// # Errors
    ///
    /// - [`Unavailable`](crate::ErrorKind::Unavailable) while this code's copy of the view is not complete.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if the limit is 0, or the cursor is for another key or direction.
    pub async fn page(&self, limit: usize) -> Result<Page<ViewRow<S>>> {
        let copy = self.view.copy()?;
        let read = || self.listing.page(&self.view.store, &copy.reader, limit);
        let Page { rows, next } = copy.reader.while_built(&self.view.store, read).await?;
        Ok(Page { rows: ViewRow::of_all(&self.view.store, &copy, rows).await?, next })
    }

    /// All the states, in memory at once.
    pub async fn all(&self) -> Result<Vec<ViewRow<S>>> {
        Ok(self.page(usize::MAX).await?.rows)
    }

    /// How many states there are on all the pages together. Its cost grows with that number.
    pub async fn count(&self) -> Result<u64> {
        let copy = self.view.copy()?;
        copy.reader
            .while_built(&self.view.store, || copy.reader.count(&self.view.store, &self.listing.range))
            .await
    }

    /// The start of the keys that go on with this value. Until a range is given, all in the search start with its lower bound.
    fn with_part<Part>(&self, value: &impl AsKey<Part>) -> String {
        let mut key = self.listing.range.after.clone();
        value.write_part(&mut key, Seal);
        key
    }

    fn within<Rest>(self, range: KeyRange) -> Search<S, Rest> {
        Search { view: self.view, listing: Listing { range, ..self.listing }, parts: PhantomData }
    }
}

impl<S, Parts> Clone for Search<S, Parts> {
    fn clone(&self) -> Self {
        Self { view: self.view.clone(), listing: self.listing.clone(), parts: PhantomData }
    }
}

impl<S: HasView, Parts> fmt::Debug for Search<S, Parts> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("view", &self.view).finish_non_exhaustive()
    }
}
