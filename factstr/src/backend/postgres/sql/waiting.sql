-- How processes share a commit. A writer that finds the write lock taken leaves a copy of its request in this table. The
-- first of them is the leader: it waits for the lock, and then stores all the requests under one flush. The others wait for
-- the leader's transaction to end, and then find their events in the log.
--
-- Nothing depends on a row here: a writer whose request was not stored for it stores that itself.
--
-- Each advisory lock is named by the store and a number. 0 is the write lock, and the odd numbers belong to entries. A
-- leader has a positive even one, and a waiting request a negative one.
CREATE UNLOGGED TABLE {schema}.factstr_waiting (
    since timestamptz NOT NULL,
    -- The writer holds the lock of this number while it waits. If nobody does, the writer is gone, and the request is dropped.
    ticket integer NOT NULL,
    -- The writer's synchronous_commit. Only a writer that asks for the same may commit for it.
    durability text NOT NULL,
    -- The arguments for factstr_append.
    known_settings text, guard_before bigint[], guard_number bigint[], guard_key bigint[], guard_id uuid[],
    ends bigint[], seconds bigint[], versions bigint[], ids uuid[], nanoseconds integer[],
    types text[], idempotency_keys text[], metadatas text[], payloads text[], row_keys bigint[], row_numbers bigint[]
) WITH (toast_tuple_target = 8160);

-- It keeps a search away from deleted rows, however many of them a long snapshot preserves.
CREATE INDEX factstr_waiting_since ON {schema}.factstr_waiting (since);

-- Its value means nothing. Setting it gives a transaction something to replicate, and leaves nothing to vacuum.
CREATE SEQUENCE {schema}.factstr_confirmations;

-- Takes back a request, unless a leader has taken it. It fails if that leader's transaction has not ended.
CREATE FUNCTION {schema}.factstr_withdraw(own {schema}.factstr_waiting) RETURNS void
LANGUAGE plpgsql SET search_path = {schema}, pg_temp SET lock_timeout = '1s' AS $$
BEGIN
    DELETE FROM factstr_waiting WHERE since = own.since AND ticket = own.ticket;
END $$;

-- The client looks for this function's name in the context of an error. It shows that the request had been left for others,
-- who may yet store it. So this must stay a PL/pgSQL function of this name.
CREATE FUNCTION {schema}.factstr_store_own(r {schema}.factstr_waiting) RETURNS bigint[]
LANGUAGE plpgsql AS {quote}
BEGIN
    RETURN {schema}.factstr_append(
        0, 0, r.known_settings, r.guard_before, r.guard_number, r.guard_key, r.guard_id, r.ends, r.seconds, r.versions,
        r.ids, r.nanoseconds, r.types, r.idempotency_keys, r.metadatas, r.payloads, r.row_keys, r.row_numbers);
END {quote};

-- With the write lock held, stores the requests of the others who are waiting. It is one statement, because the next commit
-- waits for it. A request is stored whole or not at all, and one that is left out is then its own writer's business.
CREATE FUNCTION {schema}.factstr_store_others(own {schema}.factstr_waiting) RETURNS void
LANGUAGE plpgsql SET search_path = {schema}, pg_temp AS $$
DECLARE
    endless CONSTANT bigint := 9223372036854775807;

    store integer := 'factstr_store'::regclass::oid::integer;
    head  bigint := coalesce((SELECT sequence_number FROM factstr_events ORDER BY 1 DESC LIMIT 1), 0);
BEGIN
    WITH taken AS (
        -- A leader is about the first of those who wait with it. Much older rows are deleted ones, or will be their own leaders.
        DELETE FROM factstr_waiting WHERE since > own.since - interval '100 milliseconds' AND durability = own.durability
        RETURNING *
    ), live AS MATERIALIZED (
        SELECT *, row_number() OVER () AS place FROM taken
        WHERE ticket <> own.ticket AND known_settings = (SELECT settings FROM factstr_store)
          AND NOT pg_try_advisory_xact_lock(store, ticket)
    ), overtaken AS (
        -- Those that guard a key which an earlier request writes.
        SELECT place FROM (
            SELECT place, is_guard, min(place) FILTER (WHERE NOT is_guard) OVER (PARTITION BY key) AS first_writer
            FROM (SELECT place, true, unnest(guard_key) FROM live UNION ALL SELECT place, false, unnest(row_keys) FROM live)
                AS keys(place, is_guard, key)
        ) uses WHERE is_guard AND first_writer < place
    ), passed AS (
        SELECT *, head + sum(cardinality(ids)) OVER (ORDER BY place) - cardinality(ids) AS head_before FROM live
        WHERE place NOT IN (SELECT place FROM overtaken)
          -- The earlier requests move the head, so a guard on where the log ends is never taken as met.
          AND NOT EXISTS (SELECT FROM factstr_unmet_guards(guard_before, guard_number, guard_key, guard_id, endless) OFFSET 0)
    ), events AS (
        INSERT INTO factstr_events
        SELECT head_before + generate_subscripts(ids, 1), head_before + unnest(ends), unnest(seconds), unnest(versions),
               unnest(ids), unnest(nanoseconds), unnest(types), unnest(idempotency_keys), unnest(metadatas), unnest(payloads)
        FROM passed
    )
    INSERT INTO factstr_index SELECT unnest(row_keys), head_before + unnest(row_numbers) FROM passed;

    -- The table is emptied at 4 MiB, which bounds it even where autovacuum is slow or held up. Finding its size takes
    -- time, so only one leader in 16 does.
    IF own.ticket % 16 = 0 THEN
        IF pg_total_relation_size('factstr_waiting') > 4 * 1024 * 1024 THEN
            BEGIN
                LOCK TABLE factstr_waiting NOWAIT;
                TRUNCATE factstr_waiting;
            EXCEPTION WHEN lock_not_available OR insufficient_privilege THEN
                NULL;
            END;
        END IF;
    END IF;
END $$;

-- As factstr_append, but it shares a commit with other writers if the lock is taken. It is a procedure, because the
-- request must be committed to the table before the wait. The third number of the outcome says how the call has ended.
CREATE PROCEDURE {schema}.factstr_append_together(
    wait_ms integer, stall_ms integer, known_settings text,
    guard_before bigint[], guard_number bigint[], guard_key bigint[], guard_id uuid[],
    ends bigint[], seconds bigint[], versions bigint[], ids uuid[], nanoseconds integer[],
    types text[], idempotency_keys text[], metadatas text[], payloads text[],
    row_keys bigint[], row_numbers bigint[], INOUT outcome bigint[]
)
LANGUAGE plpgsql AS {quote}
DECLARE
    lock_was_free     CONSTANT bigint := 0;
    led_the_others    CONSTANT bigint := 1;
    stored_by_another CONSTANT bigint := 2;
    withdrawn         CONSTANT bigint := 3;

    store integer := {store_table}::regclass::oid::integer;
    -- The end of an event id is random.
    random_number integer := ('x' || right(ids[1]::text, 7))::bit(28)::integer;
    own {schema}.factstr_waiting := ROW(
        clock_timestamp(), -1 - random_number, current_setting('synchronous_commit'),
        known_settings, guard_before, guard_number, guard_key, guard_id, ends, seconds, versions, ids, nanoseconds,
        types, idempotency_keys, metadatas, payloads, row_keys, row_numbers);
    deadline timestamptz := own.since + wait_ms * interval '1 millisecond';
    turn     integer;
    leads    boolean := false;
    gives_up boolean := false;
    ignored  text;
BEGIN
    -- At a stricter level, what another writer has stored meanwhile would not be seen.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        outcome := ARRAY[0, 0, lock_was_free];
        RETURN;
    END IF;
    IF pg_try_advisory_xact_lock(store, 0) THEN
        outcome := {schema}.factstr_append(
            0, 0, known_settings, guard_before, guard_number, guard_key, guard_id, ends, seconds, versions, ids, nanoseconds,
            types, idempotency_keys, metadatas, payloads, row_keys, row_numbers) || lock_was_free;
        RETURN;
    END IF;

    INSERT INTO {schema}.factstr_waiting VALUES (own.*);

    -- A request that came just too late for one leader waits for the next. After that its writer leads in any case.
    FOR round IN 1 .. 3 LOOP
        COMMIT;
        ignored := {schema}.factstr_pin_plans(true);
        ignored := pg_try_advisory_xact_lock_shared(store, own.ticket);
        -- Those who see the same head have the same leader, who holds the lock of this even number until its commit.
        SELECT 2 + 2 * (sequence_number % 1000000) INTO turn FROM {schema}.factstr_events ORDER BY sequence_number DESC LIMIT 1;
        turn := coalesce(turn, 2);
        leads := leads OR round = 3 OR pg_try_advisory_xact_lock(store, turn);
        wait_ms := greatest(1, date_part('epoch', deadline - clock_timestamp()) * 1000);
        BEGIN
            IF leads THEN
                ignored := {schema}.factstr_lock(0, wait_ms, stall_ms);
            ELSE
                ignored := set_config('lock_timeout', least(wait_ms, 1000)::text, true);
                ignored := pg_advisory_xact_lock_shared(store, turn);
            END IF;
        EXCEPTION WHEN lock_not_available OR query_canceled THEN
            -- The leader may have stalled, and only one who waits for the write lock itself can end it.
            IF NOT leads AND SQLSTATE = '55P03' THEN
                leads := true;
                CONTINUE;
            END IF;
            ignored := {schema}.factstr_withdraw(own);
            gives_up := true;
        END;

        SELECT ARRAY[sequence_number - 1, cardinality(ids), stored_by_another] INTO outcome
        FROM {schema}.factstr_events WHERE event_id = ids[1];
        IF gives_up AND outcome IS NULL THEN
            outcome := ARRAY[0, 0, withdrawn];
            RETURN;
        ELSIF leads AND NOT gives_up THEN
            outcome := coalesce(outcome[1:2], {schema}.factstr_store_own(own)) || led_the_others;
            ignored := {schema}.factstr_store_others(own);
        END IF;
        EXIT WHEN outcome IS NOT NULL;
        -- If a leader has taken the request and left it out, no other will store it.
        leads := NOT EXISTS (SELECT FROM {schema}.factstr_waiting w WHERE w.since = own.since AND w.ticket = own.ticket);
    END LOOP;

    -- Another writer that has stored the request may have stopped waiting for the standby, and only its own client was told.
    -- So this transaction gets something to replicate, which the standby confirms only after that commit.
    IF current_setting('synchronous_standby_names') <> '' THEN
        IF current_setting('synchronous_commit') = 'off' THEN
            ignored := set_config('synchronous_commit', 'on', true);
        END IF;
        ignored := setval({confirmations}, 1);
    END IF;
END {quote};
