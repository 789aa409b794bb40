//! Storing the message of a failure, as in a dead letter. A message from the user's code may quote any personal data that the
//! code has seen, so in a store with such data it is sealed, and ends with the next erasure.

use super::{
    subject::Subjects,
    texts::{PersonalText, SealedText},
};
use crate::{
    Cursor, Store,
    error::{Error, Result},
    store::{blame, entries, settings::Settings},
};

const NOTE: &str = "(the message may quote personal data, so it can only be read with the master key, until the next erasure)";
/// In a stored message, this comes between what anyone can read and what is sealed.
const SEPARATOR: &str = " $sealed:";
const PLACE: &str = "failure";

/// What anyone can read of a stored message.
pub(crate) fn part_in_clear(text: &str) -> &str {
    text.rsplit_once(SEPARATOR).map_or(text, |(summary, _)| summary)
}

/// The last erasure that a process knew of before it began the work that has failed.
#[derive(Clone, Copy)]
pub(crate) struct Before(Cursor);

impl Before {
    /// For work on the events that were read with these settings.
    pub(crate) fn reading(settings: &Settings) -> Self {
        Self(settings.last_erasure())
    }
}

impl Store {
    pub(crate) fn before_work(&self) -> Before {
        Before::reading(&self.core().settings.last())
    }

    /// What anyone may read of a failure. It is `None` if that is the whole message.
    fn summary(&self, error: &Error, event: Option<u64>) -> Option<String> {
        let place = event.map(|number| format!("at event {number}: ")).unwrap_or_default();
        let is_withheld =
            self.core().settings.last().personal.is_some() && error.redacted() == error.kind().code();
        is_withheld.then(|| format!("{place}{} {NOTE}", error.redacted()))
    }

    /// The text to store for a failure, where there is no time to seal it.
    pub(crate) fn failure_summary(&self, error: &Error, event: Option<u64>) -> String {
        self.summary(error, event).unwrap_or_else(|| error.to_string())
    }

    /// The text to store for a failure.
    pub(crate) async fn failure_text(&self, error: &Error, event: Option<u64>, before: Before) -> String {
        match self.summary(error, event) {
            Some(summary) => Box::pin(self.with_sealed_message(summary, error.to_string(), before)).await,
            None => error.to_string(),
        }
    }

    /// The text to store for a message from a backup, which may be older than its store's personal fields.
    pub(crate) async fn restored_failure_text(&self, text: String) -> Result<String> {
        let settings = self.current_settings().await?;
        if settings.personal.is_none() || text.contains(NOTE) {
            return Ok(text);
        }
        // It may quote a subject who has been erased since, so it ends with the very first erasure.
        Ok(self.with_sealed_message(NOTE.to_owned(), text, Before(Cursor::BEGINNING)).await)
    }

    async fn with_sealed_message(
        &self,
        summary: String,
        text: String,
        Before(last_erasure): Before,
    ) -> String {
        let message = PersonalText { subjects: Subjects { only: None, last_erasure }, text };
        let sealed = blame::ignoring_failures(self.seal_texts(vec![(PLACE.to_owned(), message)])).await;
        match sealed.and_then(|sealed| entries::to_json(&sealed[0])) {
            Ok(json) => [&summary, SEPARATOR, &json].concat(),
            Err(_) => summary,
        }
    }

    /// Replaces each stored text with its message if that can be opened, and otherwise with what anyone can read of it.
    pub(crate) async fn open_failure_texts(&self, texts: Vec<&mut String>) -> Result<()> {
        let mut sealed: Vec<(&mut String, SealedText)> = Vec::new();
        for text in texts {
            let Some((summary, json)) = text.rsplit_once(SEPARATOR) else { continue };
            let Ok(message) = serde_json::from_str(json) else { continue };
            text.truncate(summary.len());
            sealed.push((text, message));
        }
        if sealed.is_empty() {
            return Ok(());
        }
        let settings = self.current_settings().await?;
        let messages: Vec<_> = sealed.iter().map(|(_, message)| (PLACE.to_owned(), message)).collect();
        // An operator without the key can still list what has failed.
        let opened =
            blame::ignoring_failures(self.open_texts(&settings, &messages)).await.unwrap_or_default();
        for ((text, _), message) in sealed.into_iter().zip(opened) {
            if let Some(message) = message {
                *text = message.text;
            }
        }
        Ok(())
    }
}
