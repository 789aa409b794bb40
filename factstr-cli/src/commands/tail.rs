use anyhow::{Result, ensure};
use clap::Args;
use factstr::EventQuery;

use super::{
    filter::Filter,
    query::{COLUMNS, print},
};
use crate::{exit::usage, location::Location, terminal::Output};

/// Print the last events that match, and with --follow each new one
#[derive(Args)]
#[command(after_help = "Examples:\n  factstr tail -n 3\n  factstr tail --follow --type order-placed")]
pub struct Tail {
    #[command(flatten)]
    filter: Filter,
    /// How many stored events to print
    #[arg(long, short = 'n', value_name = "N", default_value_t = 10, alias = "lines")]
    limit: u64,
    /// Go on printing events as any process appends them
    #[arg(long, short)]
    follow: bool,
    /// Print personal data as it is stored, which needs no key
    #[arg(long)]
    sealed: bool,
}

impl Tail {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let given = self.filter.into_query()?;
        let matching = EventQuery::all().with_filters(given.filters().to_vec()).with_sealed(self.sealed);
        let the_rest = given.clone().with_filters([]).with_min_sequence_number(0);
        if the_rest != EventQuery::all().with_filters([]).with_min_sequence_number(0) {
            return Err(usage("tail takes only a query's filters and its min_sequence_number"));
        }
        let store = location.open().await?;
        let head = store.head().await?;
        let min = given.min_sequence_number().unwrap_or(0);
        ensure!(
            !self.follow || min <= head.sequence_number(),
            "cannot follow from event {min}; the log ends at {}",
            head.sequence_number()
        );
        let stored =
            (matching.clone()).with_min_sequence_number(min).with_max_sequence_number(head.sequence_number());

        // Finding the start first, and reading forwards from it, keeps a long tail out of memory.
        let mut newest =
            store.read(&stored.clone().with_backwards(true).with_limit(self.limit).with_sealed(true));
        let mut after = head.sequence_number();
        while let Some(record) = newest.next().await {
            after = record?.sequence_number.saturating_sub(1);
        }
        let mut listing = output.listing(COLUMNS);
        print(store.read(&stored.with_min_sequence_number(after)), &mut listing).await?;
        if self.follow {
            print(store.follow_from(&matching, head), &mut listing).await?;
        }
        listing.finish()
    }
}
