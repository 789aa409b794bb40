//! Sorting by the times and numbers of other crates.

#[cfg(feature = "chrono")]
mod with_chrono {
    use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike, Utc};

    crate::domain::view::sort_key::sorts_as! {
        NaiveDate: |date| date.num_days_from_ce();
        NaiveTime: |time| (time.num_seconds_from_midnight(), time.nanosecond());
        NaiveDateTime: |time| (time.date(), time.time());
        DateTime<Utc>: |time| time.naive_utc();
        DateTime<FixedOffset>: |time| time.naive_utc();
    }
}

#[cfg(feature = "jiff02")]
mod with_jiff {
    use jiff02::civil;

    crate::domain::view::sort_key::sorts_as! {
        civil::Date: |date| (date.year(), date.month(), date.day());
        civil::Time: |time| (time.hour(), time.minute(), time.second(), time.subsec_nanosecond());
        civil::DateTime: |time| (time.date(), time.time());
        jiff02::Timestamp: |time| time.as_nanosecond();
        jiff02::Zoned: |time| time.timestamp();
    }
}

#[cfg(feature = "rust_decimal")]
#[diagnostic::do_not_recommend]
impl crate::SortKey for rust_decimal::Decimal {
    type Owned = Self;
    const SHAPE: u64 = super::sort_key::shape("Decimal", &[]);

    fn write_key(&self, key: &mut String) {
        super::encoding::write_json(&self.to_string(), key);
    }
}
