//! Giving the keys of a format 1 index the tags of their types, while the store is in use.
//!
//! It works downwards through the log, one transaction for each chunk. Until it is done, queries look under both kinds
//! of key. So it can stop at any point, and any number of processes can work on it.

use std::collections::BTreeSet;

use super::{index_rows::IndexRows, settings::Settings, source::Source, transactions::Purpose};
use crate::{Store, error::Result, log::TypeTags};

impl Store {
    /// Starts or resumes the upgrade, if the index needs one. It only makes reads faster, so a failure is just logged.
    pub(crate) async fn upgrade_index_soon(&self) {
        let settings = self.core().settings.last();
        if settings.indexes.is_empty() || settings.is_tagged(1) {
            return;
        }
        let store = self.clone();
        let rest = async move {
            while !store.start_and_tag_chunk().await? {}
            Ok(())
        };
        if let Err(error) = self.index_in_background(self.start_and_tag_chunk(), rest).await {
            tracing::warn!(error = error.redacted(), "cannot upgrade the index; `factstr migrate` does that");
        }
    }

    pub(super) async fn finish_index_upgrade(&self) -> Result<()> {
        while !self.tag_chunk().await? {}
        Ok(())
    }

    async fn start_and_tag_chunk(&self) -> Result<bool> {
        self.start_tagging().await?;
        self.tag_chunk().await
    }

    /// Makes new events get tags. That stops any process of a release that does not know them. The built-in backends
    /// have done it with their own migration.
    async fn start_tagging(&self) -> Result<()> {
        if self.core().settings.last().type_tags.is_some() {
            return Ok(());
        }
        let core = self.core().clone();
        self.transact(Purpose::Locked, move |tx| async move {
            let (head, current) = Source::within(&core, &tx).head_and_settings().await?;
            let mut settings = Settings::clone(&current);
            settings
                .type_tags
                .get_or_insert(TypeTags { used: BTreeSet::new(), missing_through: head.sequence_number() });
            tx.save_settings(&settings).await
        })
        .await
    }

    /// Returns whether nothing is left to do.
    async fn tag_chunk(&self) -> Result<bool> {
        let (_, before) = self.source().head_and_settings().await?;
        let through = missing_through(&before);
        if through == 0 {
            return Ok(true);
        }
        let (chunk, remaining) = self.chunk_through(through, before.indexes.keys()).await?;
        let core = self.core().clone();
        self.transact(Purpose::Locked, move |tx| async move {
            let (_, current) = Source::within(&core, &tx).head_and_settings().await?;
            // Another process has done this chunk, or has declared an index that was not looked for.
            if missing_through(&current) != through || !current.indexes.keys().eq(before.indexes.keys()) {
                return Ok(missing_through(&current) == 0);
            }
            let mut old_rows = IndexRows::default();
            let mut new_rows = IndexRows::default();
            for event in &*chunk {
                old_rows.add_fields(event, false);
                new_rows.add_fields(event, true);
            }
            let mut settings =
                new_rows.changed_settings(&current).unwrap_or_else(|| Settings::clone(&current));
            settings.type_tags.iter_mut().for_each(|tags| tags.missing_through = remaining);
            // The old rows go first, because a tag can leave a key as it was.
            tx.get().await?.delete_index_rows(&old_rows.into_sorted()).await?;
            tx.get().await?.insert(&[], &new_rows.into_sorted()).await?;
            tx.save_settings(&settings).await.map(|()| remaining == 0)
        })
        .await
    }
}

fn missing_through(settings: &Settings) -> u64 {
    settings.type_tags.as_ref().map_or(0, |tags| tags.missing_through)
}
