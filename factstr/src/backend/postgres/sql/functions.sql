-- Takes a lock until the transaction ends: subject 0 is the write lock, any other an entry's.
--
-- idle_in_transaction_session_timeout ends a holder that stalls between statements, but not one that
-- stalls half way through sending or receiving a statement. A waiter ends that one.
CREATE OR REPLACE FUNCTION {schema}.factstr_lock(subject integer, wait_ms integer, stall_ms integer) RETURNS void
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

-- The statements below must keep to the primary keys. A plan that was made while the tables were empty would otherwise
-- go on scanning them as they grow, until someone ran ANALYZE. So they run with these settings, which takes time if it is
-- done for each call. A connection that does not lead through a pooler therefore pins its plans for the whole session.
CREATE OR REPLACE FUNCTION {schema}.factstr_pin_plans(is_local boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('factstr.plans', true) IS DISTINCT FROM 'pinned' THEN
        PERFORM set_config('plan_cache_mode', 'force_generic_plan', is_local), set_config('enable_seqscan', 'off', is_local),
                set_config('enable_bitmapscan', 'off', is_local), set_config('enable_memoize', 'off', is_local),
                set_config('jit', 'off', is_local), set_config('factstr.plans', 'pinned', is_local);
    END IF;
END $$;

-- For each guard that is not met, in their order, how many records come before its append. A guard has a key that must be
-- unused after its number, or the id of the event at its number, or neither if the log must end there. The planner copies
-- this query into the one that calls it.
CREATE OR REPLACE FUNCTION {schema}.factstr_unmet_guards(befores bigint[], numbers bigint[], keys bigint[], ids uuid[], head bigint)
RETURNS SETOF bigint
LANGUAGE sql STABLE AS {quote}
    SELECT g.before FROM (SELECT unnest(befores), unnest(numbers), unnest(keys), unnest(ids)) AS g(before, number, key, id)
    WHERE CASE
        WHEN g.key IS NOT NULL THEN
            (SELECT true FROM {schema}.factstr_index i WHERE i.key = g.key AND i.sequence_number > g.number LIMIT 1)
        WHEN g.id IS NOT NULL THEN
            g.id IS DISTINCT FROM (SELECT e.event_id FROM {schema}.factstr_events e WHERE e.sequence_number = g.number)
        ELSE head > g.number
    END
{quote};

-- A group of appends in one round trip: stores the records before the first guard that is not met. The records
-- are numbered from 1. It returns the head that they follow, and how many it stored. If `wait_ms` is negative and
-- the lock is taken, it returns null at once.
CREATE OR REPLACE FUNCTION {schema}.factstr_append(
    wait_ms integer, stall_ms integer, known_settings text,
    guard_before bigint[], guard_number bigint[], guard_key bigint[], guard_id uuid[],
    ends bigint[], seconds bigint[], versions bigint[], ids uuid[], nanoseconds integer[],
    types text[], idempotency_keys text[], metadatas text[], payloads text[],
    row_keys bigint[], row_numbers bigint[]
) RETURNS bigint[]
LANGUAGE plpgsql AS {quote}
DECLARE
    head    bigint;
    head_id uuid;
    stored  bigint;
    -- A function is called more quickly in an assignment than with PERFORM.
    ignored text;
BEGIN
    -- At a stricter level the snapshot would be older than the lock.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RETURN '{0,0}';
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        ignored := set_config('synchronous_commit', 'on', true);
    END IF;
    IF NOT pg_try_advisory_xact_lock({store_table}::regclass::oid::integer, 0) THEN
        IF wait_ms < 0 THEN
            RETURN NULL;
        END IF;
        ignored := {schema}.factstr_lock(0, wait_ms, stall_ms);
    END IF;
    ignored := {schema}.factstr_pin_plans(true);

    PERFORM FROM {schema}.factstr_store WHERE settings = known_settings;
    IF NOT FOUND THEN
        RETURN '{0,0}';
    END IF;
    SELECT sequence_number, event_id INTO head, head_id FROM {schema}.factstr_events ORDER BY 1 DESC LIMIT 1;
    head := coalesce(head, 0);

    -- Guards that were all made at this very head are met.
    IF head <> ANY(guard_number) OR head_id <> ANY(guard_id) THEN
        SELECT * INTO stored FROM {schema}.factstr_unmet_guards(guard_before, guard_number, guard_key, guard_id, head);
    END IF;
    stored := coalesce(stored, cardinality(ids));

    -- The statement for one record is much quicker to start.
    IF stored = 1 THEN
        INSERT INTO {schema}.factstr_events
        VALUES (head + 1, head + ends[1], seconds[1], versions[1], ids[1], nanoseconds[1], types[1], idempotency_keys[1],
                metadatas[1], payloads[1]);
    ELSE
        INSERT INTO {schema}.factstr_events
        SELECT generate_series(head + 1, head + stored), head + unnest(ends), unnest(seconds), unnest(versions),
               unnest(ids), unnest(nanoseconds), unnest(types), unnest(idempotency_keys), unnest(metadatas), unnest(payloads)
        LIMIT stored;
    END IF;
    INSERT INTO {schema}.factstr_index
    SELECT r.key, head + r.number FROM (SELECT unnest(row_keys), unnest(row_numbers)) AS r(key, number)
    WHERE r.number <= stored;
    RETURN ARRAY[head, stored];
END {quote};

-- One page for each scan, from one snapshot. Scan 0 is the head, with the settings as its payload.
-- An index row whose event is missing gives a row of nulls, which the client reports.
CREATE OR REPLACE FUNCTION {schema}.factstr_read(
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
    -- One statement serves all the scans of this special case, which confirm cursors.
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
        IF kinds[s] = by_keys AND EXISTS (
            SELECT FROM factstr_index_runs r WHERE r.key = ANY(keys[firsts[s]:lasts[s]]) AND r.sequence_number > low
        ) THEN
            numbers := ARRAY(SELECT number FROM (
                                 SELECT unnest(numbers) UNION
                                 SELECT factstr_run_members(key, low, high, backwards[s], most)
                                 FROM unnest(keys[firsts[s]:lasts[s]]) AS key) AS found(number)
                             ORDER BY CASE WHEN backwards[s] THEN -number ELSE number END LIMIT most);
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

-- The quick form of factstr_read, which loads are made of. For each of `keys` it gives the first `most` events after the
-- number at the same place in `afters`, and null for a payload over 4 KiB. The events with the numbers in `probes` come
-- without payloads, and their places follow those of the keys. Then comes the last event for each of `newest_keys`, which
-- is never inside a run. Place 0 is the head. It gives no rows at all if one of `keys` has runs to read, which only
-- factstr_read can do.
--
-- The planner copies this query into the one that calls it, and leaves out the parts for arguments that are null. The
-- caller must have pinned its plans.
CREATE OR REPLACE FUNCTION {schema}.factstr_load(keys bigint[], afters bigint[], probes bigint[], most integer, newest_keys bigint[])
RETURNS TABLE (
    scan integer, sequence_number bigint, commit_end bigint, occurred_second bigint, schema_version bigint,
    event_id uuid, occurred_nanosecond integer, event_type text, idempotency_key text, metadata text, payload text
)
LANGUAGE sql STABLE AS {quote}
    SELECT * FROM (
        SELECT 0, last.sequence_number, NULL::bigint, NULL::bigint, NULL::bigint, last.event_id, NULL::integer, NULL, NULL, NULL,
               s.settings
        FROM {schema}.factstr_store s
        LEFT JOIN (SELECT e.sequence_number, e.event_id FROM {schema}.factstr_events e ORDER BY 1 DESC LIMIT 1) last ON true
        UNION ALL
        SELECT k.at, i.sequence_number, e.commit_end, e.occurred_second, e.schema_version, e.event_id,
               e.occurred_nanosecond, e.event_type, e.idempotency_key, e.metadata,
               CASE WHEN octet_length(e.payload) <= 4096 THEN e.payload END
        FROM (SELECT generate_subscripts(keys, 1)) AS k(at)
        CROSS JOIN LATERAL (
            SELECT i.sequence_number FROM {schema}.factstr_index i
            WHERE i.key = keys[k.at] AND i.sequence_number > afters[k.at] ORDER BY 1 LIMIT most) i
        LEFT JOIN LATERAL (SELECT * FROM {schema}.factstr_events e WHERE e.sequence_number = i.sequence_number OFFSET 0) e ON true
        WHERE keys IS NOT NULL
        UNION ALL
        SELECT coalesce(cardinality(keys), 0) + p.at, e.sequence_number, e.commit_end, e.occurred_second, e.schema_version,
               e.event_id, e.occurred_nanosecond, e.event_type, e.idempotency_key, e.metadata, ''
        FROM (SELECT generate_subscripts(probes, 1)) AS p(at),
             LATERAL (SELECT * FROM {schema}.factstr_events e WHERE e.sequence_number = probes[p.at] OFFSET 0) e
        WHERE probes IS NOT NULL
        UNION ALL
        SELECT coalesce(cardinality(keys), 0) + coalesce(cardinality(probes), 0) + k.at, i.sequence_number, e.commit_end,
               e.occurred_second, e.schema_version, e.event_id, e.occurred_nanosecond, e.event_type, e.idempotency_key, e.metadata,
               CASE WHEN octet_length(e.payload) <= 4096 THEN e.payload END
        FROM (SELECT generate_subscripts(newest_keys, 1)) AS k(at)
        CROSS JOIN LATERAL (
            SELECT i.sequence_number FROM {schema}.factstr_index i WHERE i.key = newest_keys[k.at] ORDER BY 1 DESC LIMIT 1) i
        LEFT JOIN LATERAL (SELECT * FROM {schema}.factstr_events e WHERE e.sequence_number = i.sequence_number OFFSET 0) e ON true
        WHERE newest_keys IS NOT NULL
    ) found
    WHERE keys IS NULL
       OR NOT EXISTS (SELECT FROM {schema}.factstr_index_runs r WHERE r.key = ANY(keys) AND r.sequence_number > ANY(afters))
{quote};

-- The same for a caller whose plans are not pinned.
CREATE OR REPLACE FUNCTION {schema}.factstr_load_unpinned(keys bigint[], afters bigint[], probes bigint[], most integer, newest_keys bigint[])
RETURNS TABLE (
    scan integer, sequence_number bigint, commit_end bigint, occurred_second bigint, schema_version bigint,
    event_id uuid, occurred_nanosecond integer, event_type text, idempotency_key text, metadata text, payload text
)
LANGUAGE plpgsql STABLE SET search_path = {schema}, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_memoize = off SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT * FROM factstr_load(keys, afters, probes, most, newest_keys);
END $$;
