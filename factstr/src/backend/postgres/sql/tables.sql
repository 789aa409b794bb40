-- A factstr store on PostgreSQL 15 or later, format 2. Run it in one transaction.

CREATE TABLE {schema}.factstr_store (
    format   integer PRIMARY KEY,
    settings text NOT NULL
);

CREATE TABLE {schema}.factstr_events (
    sequence_number     bigint PRIMARY KEY,
    commit_end          bigint NOT NULL,
    occurred_second     bigint NOT NULL,
    schema_version      bigint NOT NULL,
    event_id            uuid NOT NULL UNIQUE,
    occurred_nanosecond integer NOT NULL,
    event_type          text NOT NULL,
    idempotency_key     text,
    metadata            text,
    -- Not jsonb, which rewrites numbers and refuses NUL.
    payload             text NOT NULL
);

CREATE TABLE {schema}.factstr_index (
    key             bigint NOT NULL,
    sequence_number bigint NOT NULL,
    PRIMARY KEY (key, sequence_number)
);

CREATE TABLE {schema}.factstr_entries (
    space text COLLATE "C" NOT NULL,
    key   text COLLATE "C" NOT NULL,
    value text NOT NULL,
    PRIMARY KEY (space, key)
);

INSERT INTO {schema}.factstr_store (format, settings) VALUES (2, '');
INSERT INTO {schema}.factstr_entries (space, key, value) VALUES ('sql', 'timestamps', '"sortable"');
