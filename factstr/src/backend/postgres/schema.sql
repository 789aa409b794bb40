-- A factstr store on PostgreSQL 15 or later, format 1. Run it in one transaction.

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

INSERT INTO {schema}.factstr_store (format, settings) VALUES (1, '');
INSERT INTO {schema}.factstr_entries (space, key, value) VALUES ('sql', 'timestamps', '"sortable"');

-- Takes a lock until the transaction ends: subject 0 is the write lock, any other an entry's.
--
-- idle_in_transaction_session_timeout ends a holder that stalls between statements, but not one that
-- stalls half way through sending or receiving a statement. A waiter ends that one.
CREATE FUNCTION {schema}.factstr_lock(subject integer, wait_ms integer, stall_ms integer) RETURNS void
LANGUAGE plpgsql SET search_path = {schema}, pg_temp SET lock_timeout = 0 AS $$
DECLARE
    store    oid := 'factstr_store'::regclass;
    deadline timestamptz := clock_timestamp() + wait_ms * interval '1 millisecond';
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    IF pg_try_advisory_xact_lock(store::integer, subject) THEN
        RETURN;
    END IF;
    PERFORM set_config('lock_timeout', greatest(1, least(wait_ms, stall_ms) / 2)::text, true);
    LOOP
        BEGIN
            PERFORM pg_advisory_xact_lock(store::integer, subject);
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            IF clock_timestamp() >= deadline THEN
                RAISE lock_not_available USING MESSAGE = format('the write lock was not free within %s ms', wait_ms);
            END IF;
        END;
        BEGIN
            PERFORM pg_stat_clear_snapshot();
            PERFORM pg_terminate_backend(holder.pid)
            FROM pg_locks held JOIN pg_stat_activity holder USING (pid)
            WHERE held.locktype = 'advisory' AND held.granted AND held.database = holder.datid
              AND held.classid = store AND held.objid = subject::oid AND held.objsubid = 2
              AND holder.datname = current_database()
              AND holder.wait_event IN ('ClientRead', 'ClientWrite')
              AND holder.state_change < clock_timestamp() - stall_ms * interval '1 millisecond';
        EXCEPTION WHEN insufficient_privilege THEN
            NULL;
        END;
    END LOOP;
END $$;

-- The two functions below pin their plans to the primary keys. A plan made while the tables were
-- empty would otherwise go on scanning them as they grow, until someone ran ANALYZE.

-- A group of appends in one round trip: stores the records before the first guard that is not met. The records
-- are numbered from 1. It returns the head that they follow, and how many it stored.
CREATE FUNCTION {schema}.factstr_append(
    wait_ms integer, stall_ms integer, known_settings text,
    guard_before bigint[], guard_number bigint[], guard_key bigint[], guard_id uuid[],
    ends bigint[], seconds bigint[], versions bigint[], ids uuid[], nanoseconds integer[],
    types text[], idempotency_keys text[], metadatas text[], payloads text[],
    row_keys bigint[], row_numbers bigint[]
) RETURNS bigint[]
LANGUAGE plpgsql SET search_path = {schema}, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    head   bigint;
    stored bigint;
BEGIN
    -- At a stricter level the snapshot would be older than the lock.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RETURN '{0,0}';
    END IF;
    IF current_setting('synchronous_commit') = 'off'
       OR NOT pg_try_advisory_xact_lock('factstr_store'::regclass::oid::integer, 0) THEN
        PERFORM factstr_lock(0, wait_ms, stall_ms);
    END IF;

    SELECT coalesce((SELECT sequence_number FROM factstr_events ORDER BY 1 DESC LIMIT 1), 0) INTO head
    FROM factstr_store WHERE settings = known_settings;
    IF NOT FOUND THEN
        RETURN '{0,0}';
    END IF;

    -- The guards come in the order of their appends.
    SELECT g.before INTO stored
    FROM (SELECT unnest(guard_before), unnest(guard_number), unnest(guard_key), unnest(guard_id))
        AS g(before, number, key, id)
    WHERE CASE
        WHEN g.key IS NOT NULL THEN
            (SELECT true FROM factstr_index i WHERE i.key = g.key AND i.sequence_number > g.number LIMIT 1)
        WHEN g.id IS NOT NULL THEN
            g.id IS DISTINCT FROM (SELECT e.event_id FROM factstr_events e WHERE e.sequence_number = g.number)
        ELSE head > g.number
    END;
    stored := coalesce(stored, cardinality(ids));

    INSERT INTO factstr_events
    SELECT generate_series(head + 1, head + stored), head + unnest(ends), unnest(seconds), unnest(versions),
           unnest(ids), unnest(nanoseconds), unnest(types), unnest(idempotency_keys), unnest(metadatas), unnest(payloads)
    LIMIT stored;
    INSERT INTO factstr_index
    SELECT r.key, head + r.number FROM (SELECT unnest(row_keys), unnest(row_numbers)) AS r(key, number)
    WHERE r.number <= stored;
    RETURN ARRAY[head, stored];
END $$;

-- One page for each scan, from one snapshot. Scan 0 is the head, with the settings as its payload.
-- An index row whose event is missing gives a row of nulls, which the client reports.
CREATE FUNCTION {schema}.factstr_read(
    kinds integer[], afters bigint[], throughs bigint[], backwards boolean[], limits bigint[], max_bytes bigint[],
    with_payloads boolean[], firsts integer[], lasts integer[], keys bigint[], ids uuid[]
) RETURNS TABLE (
    scan integer, sequence_number bigint, commit_end bigint, occurred_second bigint, schema_version bigint,
    event_id uuid, occurred_nanosecond integer, event_type text, idempotency_key text, metadata text, payload text
)
LANGUAGE plpgsql STABLE SET search_path = {schema}, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_memoize = off SET jit = off AS $$
DECLARE
    -- The kinds of scan. The second and third take a slice of `keys` or of `ids`.
    whole_log CONSTANT integer := 0;
    by_keys   CONSTANT integer := 1;
    by_ids    CONSTANT integer := 2;
    -- Loads are made of these two special cases, and one statement serves all the scans of each. The first gives
    -- null for a payload beyond its share of `max_bytes`.
    forwards_by_one_key CONSTANT integer := 3;
    one_without_payload CONSTANT integer := 4;

    numbers bigint[];
    low     bigint;
    high    bigint;
    most    bigint;
BEGIN
    scan := 0;
    SELECT s.settings, last.sequence_number, last.event_id INTO STRICT payload, sequence_number, event_id
    FROM factstr_store s
    LEFT JOIN (SELECT e.sequence_number, e.event_id FROM factstr_events e ORDER BY 1 DESC LIMIT 1) last ON true;
    RETURN NEXT;

    IF forwards_by_one_key = ANY(kinds) THEN
        RETURN QUERY
        SELECT s.at, i.sequence_number, e.commit_end, e.occurred_second, e.schema_version, e.event_id,
               e.occurred_nanosecond, e.event_type, e.idempotency_key, e.metadata,
               CASE WHEN octet_length(e.payload) <= max_bytes[s.at] / limits[s.at] THEN e.payload END
        FROM (SELECT unnest(array_positions(kinds, forwards_by_one_key))) AS s(at)
        CROSS JOIN LATERAL (
            SELECT i.sequence_number FROM factstr_index i
            WHERE i.key = keys[firsts[s.at]] AND i.sequence_number > afters[s.at] AND i.sequence_number <= throughs[s.at]
            ORDER BY 1 LIMIT limits[s.at]) i
        LEFT JOIN LATERAL (SELECT * FROM factstr_events e WHERE e.sequence_number = i.sequence_number OFFSET 0) e ON true;
    END IF;
    IF one_without_payload = ANY(kinds) THEN
        RETURN QUERY
        SELECT s.at, p.sequence_number, p.commit_end, p.occurred_second, p.schema_version, p.event_id,
               p.occurred_nanosecond, p.event_type, p.idempotency_key, p.metadata, ''
        FROM (SELECT unnest(array_positions(kinds, one_without_payload))) AS s(at),
             LATERAL (SELECT * FROM factstr_events e WHERE e.sequence_number = throughs[s.at] OFFSET 0) p;
    END IF;

    FOR s IN 1 .. cardinality(kinds) LOOP
        CONTINUE WHEN kinds[s] NOT IN (whole_log, by_keys, by_ids);
        low := afters[s];
        high := throughs[s];
        most := limits[s];
        IF kinds[s] = whole_log AND NOT backwards[s] THEN
            numbers := ARRAY(SELECT e.sequence_number FROM factstr_events e
                             WHERE e.sequence_number > low AND e.sequence_number <= high ORDER BY 1 LIMIT most);
        ELSIF kinds[s] = whole_log THEN
            numbers := ARRAY(SELECT e.sequence_number FROM factstr_events e
                             WHERE e.sequence_number > low AND e.sequence_number <= high ORDER BY 1 DESC LIMIT most);
        ELSIF kinds[s] = by_keys AND NOT backwards[s] THEN
            numbers := ARRAY(SELECT DISTINCT found.sequence_number FROM unnest(keys[firsts[s]:lasts[s]]) AS k(key), LATERAL (
                                 SELECT i.sequence_number FROM factstr_index i
                                 WHERE i.key = k.key AND i.sequence_number > low AND i.sequence_number <= high
                                 ORDER BY 1 LIMIT most) found
                             ORDER BY 1 LIMIT most);
        ELSIF kinds[s] = by_keys THEN
            numbers := ARRAY(SELECT DISTINCT found.sequence_number FROM unnest(keys[firsts[s]:lasts[s]]) AS k(key), LATERAL (
                                 SELECT i.sequence_number FROM factstr_index i
                                 WHERE i.key = k.key AND i.sequence_number > low AND i.sequence_number <= high
                                 ORDER BY 1 DESC LIMIT most) found
                             ORDER BY 1 DESC LIMIT most);
        ELSE
            numbers := ARRAY(SELECT found.sequence_number FROM unnest(ids[firsts[s]:lasts[s]]) AS wanted(id), LATERAL (
                                 SELECT e.sequence_number FROM factstr_events e WHERE e.event_id = wanted.id LIMIT 1) found
                             WHERE found.sequence_number > low AND found.sequence_number <= high
                             GROUP BY 1
                             ORDER BY CASE WHEN backwards[s] THEN -found.sequence_number ELSE found.sequence_number END
                             LIMIT most);
        END IF;
        CONTINUE WHEN cardinality(numbers) = 0;

        RETURN QUERY
        SELECT s, p.number, p.commit_end, p.occurred_second, p.schema_version, p.event_id, p.occurred_nanosecond,
               p.event_type, p.idempotency_key, p.metadata, CASE WHEN with_payloads[s] THEN p.payload ELSE '' END
        FROM (
            SELECT n.number, n.place, found.*,
                   sum(octet_length(found.payload)) OVER (ORDER BY n.place ROWS UNBOUNDED PRECEDING)
                       - octet_length(found.payload) AS bytes_before
            FROM unnest(numbers) WITH ORDINALITY AS n(number, place)
            LEFT JOIN LATERAL (SELECT * FROM factstr_events e WHERE e.sequence_number = n.number LIMIT 1) found ON true
        ) p
        WHERE NOT with_payloads[s] OR coalesce(p.bytes_before, 0) < max_bytes[s]
        ORDER BY p.place;
    END LOOP;
END $$;
