//! Making one id's row from the log alone, with no snapshot and no cached state.

use super::{Folded, StateCopy, row::Row};
use crate::{
    AsOf, Cursor, Payload, Store,
    domain::{load::PersonalValues, state::cached::CachedState},
    error::Result,
};

/// It remembers how far it has got, so that a later row only takes the events in between.
pub(super) struct Replay<'a> {
    copy: &'a StateCopy,
    store: &'a Store,
    id: &'a Payload,
    whole: Option<CachedState>,
    /// The state with all its personal data erased, once it has any.
    erased: Option<CachedState>,
}

impl<'a> Replay<'a> {
    pub(super) fn new(copy: &'a StateCopy, store: &'a Store, id: &'a Payload) -> Self {
        Self { copy, store, id, whole: None, erased: None }
    }

    /// The row as of `cursor`; `None` if the id has no events until there.
    pub(super) async fn row_through(&mut self, cursor: Cursor) -> Result<Option<Row>> {
        let Self { copy, store, id, .. } = *self;
        store.check_cursor(cursor).await?;
        let earlier = self.whole.take();
        let whole = self.advance(earlier, cursor, PersonalValues::Opened).await?;
        self.whole = Some(whole.clone());
        let state = match self.erased.take() {
            _ if whole.subjects.is_none() => whole.clone(),
            earlier => {
                let erased = self.advance(earlier, cursor, PersonalValues::Erased).await?;
                self.erased.insert(erased).clone()
            }
        };
        let Some((typed_id, through)) =
            state.typed_id.as_deref().zip(state.context_version).filter(|_| state.version > 0)
        else {
            return Ok(None);
        };
        let folded = Folded { id, typed_id, value: &*state.value, version: state.version, through };
        let row = copy.with_whole_state(copy.row(&folded)?, &folded, &whole.into())?;
        Ok(copy.seal_rows(store, vec![row]).await?.pop())
    }

    async fn advance(
        &self,
        earlier: Option<CachedState>,
        cursor: Cursor,
        values: PersonalValues,
    ) -> Result<CachedState> {
        let state = match earlier.filter(|state| state.cursor.sequence_number() <= cursor.sequence_number()) {
            Some(state) => state,
            None => self.store.empty_state(self.copy.state_id(self.id)).await?,
        };
        let moment = AsOf::SequenceNumber(cursor.sequence_number());
        Ok(CachedState { cursor, ..self.store.fold_until(state, moment, values).await? })
    }
}
