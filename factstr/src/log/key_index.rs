//! An index over records that are not stored yet: those of an append, of a group of appends, or of a unit of work.
//! Without it, each record would be matched against each of many queries.

use std::collections::{BTreeSet, HashMap};

use super::{EventRecord, Index, KeyForms, Matcher, ParsedEvent, keys};
use crate::error::Result;

/// Up to this many records are quicker to look at than to index.
const FEW: usize = 8;

/// It belongs to one list of records, and indexes the fields that queries ask for, as they come.
#[derive(Default)]
pub(crate) struct KeyIndex {
    indexes: BTreeSet<Index>,
    /// For each key, the indexes of the records that have it, in order.
    by_key: HashMap<i64, Vec<usize>>,
    /// How many records are indexed.
    indexed: usize,
}

impl KeyIndex {
    /// The indexes of the records that match, in order. Between calls, `records` may only grow.
    pub(crate) fn matches(&mut self, records: &[EventRecord], matcher: &Matcher) -> Result<Vec<usize>> {
        let mut matches = Vec::new();
        for index in self.candidates(records, matcher)? {
            if matcher.matches(&ParsedEvent::new(&records[index]))? {
                matches.push(index);
            }
        }
        Ok(matches)
    }

    /// The last of the records that matches. Between calls, `records` may only grow.
    pub(crate) fn last_match<'a>(
        &mut self,
        records: &'a [EventRecord],
        matcher: &Matcher,
    ) -> Result<Option<&'a EventRecord>> {
        for index in self.candidates(records, matcher)?.into_iter().rev() {
            if matcher.matches(&ParsedEvent::new(&records[index]))? {
                return Ok(Some(&records[index]));
            }
        }
        Ok(None)
    }

    fn candidates(&mut self, records: &[EventRecord], matcher: &Matcher) -> Result<Vec<usize>> {
        let everything = || (0..records.len()).collect();
        if records.len() <= FEW {
            return Ok(everything());
        }
        let by_field = self.keys_by_field(matcher);
        for (index, record) in records.iter().enumerate().skip(self.indexed) {
            for key in keys::of_event(&ParsedEvent::new(record), &self.indexes)? {
                self.by_key.entry(key).or_default().push(index);
            }
            self.indexed = index + 1;
        }
        // An id can be shared by many events of other types, and a type by many events of other ids.
        let by_type = matcher.index_lookup([].iter(), KeyForms::IN_MEMORY).keys;
        let lists = |keys: Vec<i64>| keys.iter().filter_map(|key| self.by_key.get(key)).collect::<Vec<_>>();
        let size = |lists: &Vec<&Vec<usize>>| lists.iter().map(|list| list.len()).sum::<usize>();
        let Some(shortest) = by_field.into_iter().chain(by_type).map(lists).min_by_key(size) else {
            return Ok(everything());
        };
        let mut indexes: Vec<usize> = shortest.into_iter().flatten().copied().collect();
        indexes.sort_unstable();
        indexes.dedup();
        Ok(indexes)
    }

    /// The matcher's keys once its fields are indexed. A new field means that every record is indexed again.
    fn keys_by_field(&mut self, matcher: &Matcher) -> Option<Vec<i64>> {
        let lookup = matcher.index_lookup(self.indexes.iter(), KeyForms::IN_MEMORY);
        if !lookup.lacks_an_index {
            return lookup.keys;
        }
        for paths in matcher.unindexed_paths(self.indexes.iter()) {
            if self.indexes.insert(Index::on_separate_paths(paths)) {
                self.by_key.clear();
                self.indexed = 0;
            }
        }
        matcher.index_lookup(self.indexes.iter(), KeyForms::IN_MEMORY).keys
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{EventFilter, Timestamp, Uuid};

    #[test]
    fn a_query_looks_only_at_the_records_with_its_id_or_its_type() {
        let record = |number: u64| {
            let name = if number == 7 { "rare" } else { "common" };
            let payload = json!({"own": number, "shared": 1});
            EventRecord::new(number, Uuid::nil(), Timestamp::default(), name, payload.into())
        };
        let records: Vec<_> = (0..1000).map(record).collect();
        let mut index = KeyIndex::default();
        for (name, predicate, expected) in
            [("common", json!({"own": 5}), 5), ("rare", json!({"shared": 1}), 7)]
        {
            let filter = EventFilter::for_event_types([name]).with_payload_predicates([predicate]);
            assert_eq!(index.candidates(&records, &Matcher::new(&[filter]).unwrap()).unwrap(), [expected]);
        }
    }
}
