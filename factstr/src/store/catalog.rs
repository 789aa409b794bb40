//! The registered catalog, which every writer in every process enforces.

use std::sync::Arc;

use factstr_schema::{Catalog, CatalogValidator, ERASURE_EVENT, Mismatch, Report};

use super::{
    Core, PreparedAppend,
    entries::Space,
    personal::{
        fields::PersonalFields,
        sealing::{self, Sealing},
    },
    settings::{Registration, Settings},
    source::Source,
    transactions::Purpose,
    tx::Tx,
};
use crate::{
    EventRecord, NewEvent, Store,
    error::{Error, ErrorKind, Result},
    log::keys,
};

const CATALOG: Space = Space("catalog");
const CURRENT: &str = "current";

/// How [`Store::register_catalog`] treats a catalog.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct CatalogOptions {
    strict: Option<bool>,
    force: bool,
}

impl CatalogOptions {
    /// Refuses a breaking change, and keeps the store as strict as it was.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether events of a type that the catalog does not list are refused.
    pub fn strict(self, strict: bool) -> Self {
        Self { strict: Some(strict), ..self }
    }

    /// Whether to replace the registered catalog even if the change is breaking.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }
}

pub(crate) struct Rules {
    registration: Registration,
    validator: CatalogValidator,
    pub(super) personal: PersonalFields,
}

impl Rules {
    fn new(registration: Registration, text: Option<&str>) -> Result<Self> {
        let catalog = parse(text)?;
        let validator = CatalogValidator::new(&catalog).map_err(damaged)?;
        Ok(Self { registration, validator, personal: PersonalFields::in_catalog(&catalog) })
    }

    pub(crate) fn check(&self, record: &EventRecord) -> Result<()> {
        let (event_type, version, payload) = record.content();
        let context =
            format_args!("event {event_type:?} version {version} does not fit the registered catalog");
        match self.validator.validate_text(event_type, version, payload.as_str()) {
            Err(Mismatch::UnknownType) if !self.registration.strict || event_type == ERASURE_EVENT => Ok(()),
            Err(Mismatch::Violation(violation)) => {
                Err(Error::caused(ErrorKind::InvalidEvent, context, violation))
            }
            other => other.map_err(|mismatch| Error::caused(ErrorKind::InvalidEvent, context, mismatch)),
        }
    }
}

fn parse(text: Option<&str>) -> Result<Catalog> {
    Catalog::from_json(text.unwrap_or_default()).map_err(damaged)
}

fn damaged(cause: factstr_schema::CatalogError) -> Error {
    Error::caused(ErrorKind::Corrupt, "the registered catalog cannot be read", cause)
}

fn digest(text: &str) -> String {
    format!("{:016x}", keys::digest([text]))
}

impl Core {
    /// The rules of a registration, if they are compiled already.
    pub(super) fn known_rules(&self, registration: &Registration) -> Option<Arc<Rules>> {
        self.rules.lock().clone().filter(|rules| rules.registration == *registration)
    }

    pub(super) async fn rules(&self, tx: &Tx, settings: &Settings) -> Result<Option<Arc<Rules>>> {
        let Some(registration) = &settings.catalog else { return Ok(None) };
        if let Some(rules) = self.known_rules(registration) {
            return Ok(Some(rules));
        }
        let text = tx.get().await?.entry(CATALOG.0, CURRENT).await?;
        self.compile_rules(registration, text.as_deref()).map(Some)
    }

    fn compile_rules(&self, registration: &Registration, text: Option<&str>) -> Result<Arc<Rules>> {
        // Filed under the digest of the text itself, which may be newer than the registration if no lock was held.
        let registration = Registration { digest: digest(text.unwrap_or_default()), ..*registration };
        let rules = Arc::new(Rules::new(registration, text)?);
        *self.rules.lock() = Some(rules.clone());
        Ok(rules)
    }
}

impl Store {
    /// Stores the catalog. From then on every append from every process, raw or typed, must fit it.
    ///
    /// Returns what [`check`](crate::schema::check) found against the catalog it replaces. If that is not
    /// safe, it fails with [`ErrorKind::BreakingChange`] unless forced. Stored events are not checked;
    /// [`audit`](Self::audit) and [`verify`](Self::verify) do that.
    pub async fn register_catalog(&self, catalog: &Catalog, options: CatalogOptions) -> Result<Report> {
        CatalogValidator::new(catalog)
            .map_err(|error| Error::caused(ErrorKind::InvalidInput, "invalid catalog", error))?;
        if !PersonalFields::in_catalog(catalog).is_empty() {
            self.core().check_format_for_personal_data()?;
        }
        let core = self.core().clone();
        let catalog = catalog.clone();
        self.transact(Purpose::Locked, move |tx| async move {
            let mut settings = Settings::clone(&Source::within(&core, &tx).head_and_settings().await?.1);
            let old = tx.get().await?.entry(CATALOG.0, CURRENT).await?;
            let old = match old.as_deref().map(|text| parse(Some(text))).transpose() {
                Err(_) if options.force => None,
                old => old?,
            };
            let report = factstr_schema::check(old.as_ref().unwrap_or(&catalog), &catalog);
            if !report.is_safe() && !options.force {
                return Err(ErrorKind::BreakingChange.error(format_args!(
                    "the catalog cannot read everything that the registered one allows:\n{report}"
                )));
            }
            let text = catalog.to_json();
            let strict = options.strict.or(settings.catalog.map(|old| old.strict)).unwrap_or(false);
            settings.catalog = Some(Registration { digest: digest(&text), strict });
            tx.get().await?.set_entry(CATALOG.0, CURRENT, Some(&text)).await?;
            tx.save_settings(&settings).await?;
            Ok(report)
        })
        .await
    }

    /// The registered catalog.
    pub async fn catalog(&self) -> Result<Option<Catalog>> {
        CATALOG.text(self, CURRENT).await?.map(|text| parse(Some(&text))).transpose()
    }

    /// Whether a catalog is registered as [strict](CatalogOptions::strict).
    pub async fn is_catalog_strict(&self) -> Result<bool> {
        Ok(self.source().head_and_settings().await?.1.catalog.as_ref().is_some_and(|catalog| catalog.strict))
    }

    /// Checks events against the limits and the registered catalog, and whether their personal data could be sealed, without
    /// storing them. There is one result for each event.
    pub async fn validate_events(&self, events: &[NewEvent]) -> Result<Vec<Result<()>>> {
        let rules = self.current_rules().await?;
        let settings = self.core().settings.last();
        let mut results = Vec::with_capacity(events.len());
        let mut personal = Vec::new();
        for (index, event) in events.iter().enumerate() {
            let mut append = PreparedAppend::new(Vec::new(), None);
            append.may_erase = self.may_import_erasures();
            results.push(event.to_unstored_record().and_then(|record| {
                rules.iter().try_for_each(|rules| rules.check(&record))?;
                append.push_declared(record, 0, event.personal)
            }));
            personal.extend(
                sealing::is_personal(&append, &settings, rules.as_deref()).then_some((index, append)),
            );
        }
        let appends: Vec<&PreparedAppend> = personal.iter().map(|(_, append)| append).collect();
        let sealing = Sealing::begin(self.source(), &settings, rules.as_deref(), &appends).await;
        for (index, append) in &personal {
            results[*index] = sealing.seal(append, append.records()).map(drop);
        }
        Ok(results)
    }

    pub(crate) async fn current_rules(&self) -> Result<Option<Arc<Rules>>> {
        let settings = self.source().head_and_settings().await?.1;
        let Some(registration) = &settings.catalog else { return Ok(None) };
        match self.core().known_rules(registration) {
            Some(rules) => Ok(Some(rules)),
            None => self
                .core()
                .compile_rules(registration, CATALOG.text(self, CURRENT).await?.as_deref())
                .map(Some),
        }
    }
}
