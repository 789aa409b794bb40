use std::{
    io::{BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use factstr::{EventQuery, EventRecord, Store};
use flate2::{Compression, write::GzEncoder};

use crate::{
    backup::{Encoder, Header, Parts},
    exit::usage,
    location::Location,
    terminal::{Output, Progress, count, note},
};

const EXAMPLES: &str = "Examples:
  factstr export --out backup.jsonl.gz
  factstr export --store shop.db | factstr import - --store postgres://app@localhost/shop
  factstr export --format cloudevents --source https://shop.example/orders";

/// Print the whole log, as a backup or as CloudEvents
///
/// The backup holds the events exactly as they are stored, with the checkpoints, the indexed fields and the
/// catalog. Personal data stays sealed in it, and its keys wrapped. Writers can go on: it ends where the log ended when it began.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Export {
    /// What to write
    #[arg(long, value_enum, default_value_t = Format::Backup)]
    format: Format,
    /// Write this file, which appears only once it is whole; gzipped if the name ends in .gz
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The `source` of each CloudEvent, a URI reference
    #[arg(long, value_name = "URI", default_value = "/factstr")]
    source: String,
    #[command(flatten)]
    parts: Parts,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// The lossless format that `factstr import` reads by default
    Backup,
    /// One CloudEvents 1.0 event a line, with personal data in clear
    Cloudevents,
}

impl Export {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let store = location.open().await?;
        let Some(path) = self.out.as_deref().filter(|path| *path != Path::new("-")) else {
            let progress =
                if output.is_terminal { Progress::hidden() } else { Progress::events("Exporting", 0) };
            return self.write(&store, progress, |line| output.json(line)).await.map(drop);
        };
        if location.is_file(path) || (path.exists() && !path.is_file()) {
            return Err(usage(format_args!(
                "--out would replace {path:?}, which is the store or no plain file"
            )));
        }
        let events =
            self.write_file(&store, path).await.with_context(|| format!("cannot export to {path:?}"))?;
        note(format_args!("Exported {} to {path:?}.", count(events, "event")));
        Ok(())
    }

    /// A failure leaves an earlier backup of the same name as it was.
    async fn write_file(&self, store: &Store, path: &Path) -> Result<u64> {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let draft = tempfile::Builder::new().prefix(".factstr-export-").tempfile_in(folder)?;
        let progress = Progress::events("Exporting", 0);
        let mut plain = BufWriter::with_capacity(64 << 10, draft.as_file());
        let events;
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz")) {
            let mut zipped = GzEncoder::new(&mut plain, Compression::fast());
            events = self.write(store, progress, |line| Ok(writeln!(zipped, "{line}")?)).await?;
            zipped.finish()?;
        } else {
            events = self.write(store, progress, |line| Ok(writeln!(plain, "{line}")?)).await?;
        }
        plain.into_inner().map_err(|error| error.into_error())?.sync_all()?;
        draft.persist(path).map_err(|error| error.error)?;
        #[cfg(unix)]
        std::fs::File::open(folder)?.sync_all()?;
        Ok(events)
    }

    async fn write(
        &self,
        store: &Store,
        progress: Progress,
        mut emit: impl FnMut(&str) -> Result<()>,
    ) -> Result<u64> {
        if self.format == Format::Cloudevents {
            let head = store.head().await?.sequence_number();
            each_record(store, EventQuery::all(), head, progress, |record| {
                emit(&record.to_cloud_event(&self.source)?)
            })
            .await?;
            return Ok(head);
        }
        let (header, mut keys) = Header::of(store, &self.parts).await?;
        let mut encoder = Encoder::default();
        emit(&encoder.header(&header)?)?;
        while let Some(part) = keys {
            emit(&encoder.keys(&part)?)?;
            keys = store.personal_data().back_up_keys(Some(&part)).await?;
        }
        let sealed = EventQuery::all().with_sealed(true);
        each_record(store, sealed, header.events, progress, |record| emit(&encoder.record(record)?)).await?;
        emit(&encoder.trailer())?;
        Ok(header.events)
    }
}

/// Visits the events up to `head`, and fails if one is missing: a copy with a hole must not pass for whole.
async fn each_record(
    store: &Store,
    all: EventQuery,
    head: u64,
    progress: Progress,
    mut visit: impl FnMut(&EventRecord) -> Result<()>,
) -> Result<()> {
    progress.set(0, head);
    let mut records = store.read(&all.with_max_sequence_number(head));
    let mut next = 1;
    while let Some(record) = records.next().await.transpose()?.filter(|record| record.sequence_number == next)
    {
        visit(&record)?;
        progress.advance(1);
        next += 1;
    }
    ensure!(next > head, "event {next} is missing from the store; `factstr verify` lists the damage");
    Ok(())
}
