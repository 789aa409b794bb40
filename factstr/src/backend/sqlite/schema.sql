-- A factstr store on SQLite, format 2.

CREATE TABLE factstr_store (
    format   INTEGER NOT NULL,
    settings TEXT NOT NULL
) STRICT;

CREATE TABLE factstr_events (
    sequence_number     INTEGER PRIMARY KEY,
    event_id            BLOB NOT NULL UNIQUE,
    occurred_second     INTEGER NOT NULL,
    occurred_nanosecond INTEGER NOT NULL,
    event_type          TEXT NOT NULL,
    schema_version      INTEGER NOT NULL,
    commit_end          INTEGER NOT NULL,
    idempotency_key     TEXT,
    metadata            TEXT,
    -- Last, so that the other columns are read without following a long payload's overflow pages.
    payload             TEXT NOT NULL
) STRICT;

CREATE TABLE factstr_index (
    key             INTEGER NOT NULL,
    sequence_number INTEGER NOT NULL,
    PRIMARY KEY (key, sequence_number)
) STRICT, WITHOUT ROWID;

CREATE TABLE factstr_entries (
    space TEXT NOT NULL,
    key   TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (space, key)
) STRICT;

INSERT INTO factstr_store (format, settings) VALUES (2, '');
INSERT INTO factstr_entries (space, key, value) VALUES ('sql', 'timestamps', '"sortable"');
