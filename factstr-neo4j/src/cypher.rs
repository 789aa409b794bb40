//! The queries. Each has the parameter `$store`, gives its result in the column `found`, and gives no row if the store is gone.
//!
//! Neo4j has no snapshot reads: a query can see a part of a transaction that is being committed. That transaction keeps its locks
//! until all of it is visible, and every batch locks the head. So a query that locks the head first sees only whole batches.

/// Setting a property is the documented way to lock a node.
macro_rules! lock_head {
    () => {
        "MATCH (head:FactstrHead {store: $store}) SET head.lock = true REMOVE head.lock WITH head "
    };
}

/// A query for what never changes once a whole batch has stored it. The head is looked for last, since a store is removed head first.
macro_rules! without_lock {
    ($query:literal) => {
        concat!(
            "WITH COLLECT { ",
            $query,
            " } AS found WITH collect(found)[0] AS found MATCH (:FactstrHead {store: $store}) RETURN found"
        )
    };
}

macro_rules! entries_in_order {
    ($order:literal) => {
        concat!(
            lock_head!(),
            "RETURN COLLECT { MATCH (entry:FactstrEntry) USING INDEX entry:FactstrEntry(store, space, key) \
             WHERE entry.store = $store AND entry.space = $space AND entry.key >= $first AND entry.key <= $last \
             WITH entry ORDER BY entry.store ", $order, ", entry.space ", $order, ", entry.key ", $order,
            " LIMIT $limit RETURN entry {.key, .value} } AS found"
        )
    };
}

pub(crate) const UNSETTLED_HEAD: &str =
    "MATCH (head:FactstrHead {store: $store}) RETURN head {.layout, .revision, .text} AS found";
pub(crate) const SETTLED_HEAD: &str =
    concat!(lock_head!(), "RETURN head {.layout, .revision, .text} AS found");

pub(crate) const EVENTS: &str = without_lock!(
    "UNWIND $ranges AS range MATCH (event:FactstrEvent) USING INDEX event:FactstrEvent(store, sequence_number) \
     WHERE event.store = $store AND event.sequence_number >= range[0] AND event.sequence_number <= range[1] RETURN properties(event)"
);

pub(crate) const SEQUENCE_NUMBERS: &str = without_lock!(
    "MATCH (event:FactstrEvent) USING INDEX event:FactstrEvent(store, event_id) \
     WHERE event.store = $store AND event.event_id IN $ids RETURN event.sequence_number"
);

pub(crate) const INDEXED_EVENTS: &str = without_lock!(
    "UNWIND $ranges AS range MATCH (row:FactstrIndexRow) USING INDEX row:FactstrIndexRow(store, key, sequence_number) \
     WHERE row.store = $store AND row.key = range[0] AND row.sequence_number >= range[1] AND row.sequence_number <= range[2] \
     WITH row LIMIT $limit OPTIONAL MATCH (event:FactstrEvent {store: $store, sequence_number: row.sequence_number}) \
     USING INDEX event:FactstrEvent(store, sequence_number) RETURN {key: row.key, event: properties(event)}"
);

/// The rows of the key `$first` that are between the sequence numbers `$from` and `$to`, or else all the rows of the keys from
/// `$first` to `$last`. An index can only be searched for a range of one of its properties.
pub(crate) fn index_rows(has_one_key: bool, backwards: bool) -> String {
    let order = if backwards { "DESC" } else { "ASC" };
    let range = if has_one_key {
        "row.key = $first AND row.sequence_number >= $from AND row.sequence_number <= $to"
    } else {
        "row.key >= $first AND row.key <= $last AND row.sequence_number IS NOT NULL"
    };
    without_lock!(
        "MATCH (row:FactstrIndexRow) USING INDEX row:FactstrIndexRow(store, key, sequence_number) WHERE row.store = $store AND <range> \
         WITH row ORDER BY row.store <order>, row.key <order>, row.sequence_number <order> LIMIT $limit RETURN row {.key, .sequence_number}"
    )
    .replace("<range>", range)
    .replace("<order>", order)
}

pub(crate) const ENTRIES: &str = entries_in_order!("ASC");
pub(crate) const ENTRIES_BACKWARDS: &str = entries_in_order!("DESC");

pub(crate) const ENTRIES_BY_KEY: &str = concat!(
    lock_head!(),
    "RETURN COLLECT { MATCH (entry:FactstrEntry) USING INDEX entry:FactstrEntry(store, space, key) \
     WHERE entry.store = $store AND entry.space = $space AND entry.key IN $keys RETURN entry {.key, .value} } AS found"
);

/// The start of the query that applies a batch. It gives no row either if the head is not the expected one.
pub(crate) const APPLY: &str = concat!(
    lock_head!(),
    "WHERE head.revision = $expected_revision AND head.layout = $layout SET head.revision = $revision, head.text = $text "
);
pub(crate) const END_OF_APPLY: &str = "RETURN true AS found";

// These go between the two. Even a part without work takes time, so each is only there if its list has something.
pub(crate) const ADD_EVENTS: &str =
    "FOREACH (fields IN $events | CREATE (event:FactstrEvent) SET event = fields) ";
pub(crate) const ADD_ROWS: &str = "FOREACH (added IN $added_rows | MERGE (:FactstrIndexRow {store: $store, key: added[0], sequence_number: added[1]})) ";
pub(crate) const REMOVE_ROWS: &str = "WITH head CALL { UNWIND $removed_rows AS removed \
    MATCH (row:FactstrIndexRow {store: $store, key: removed[0], sequence_number: removed[1]}) \
    USING INDEX row:FactstrIndexRow(store, key, sequence_number) DELETE row } ";
pub(crate) const SET_ENTRIES: &str = "WITH head CALL { UNWIND $set_entries AS changed \
    MERGE (entry:FactstrEntry {store: $store, space: changed[0], key: changed[1]}) SET entry.value = changed[2] } ";
pub(crate) const REMOVE_ENTRIES: &str = "WITH head CALL { UNWIND $removed_entries AS removed \
    MATCH (entry:FactstrEntry {store: $store, space: removed[0], key: removed[1]}) \
    USING INDEX entry:FactstrEntry(store, space, key) DELETE entry } ";
