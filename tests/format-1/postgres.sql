--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: factstr; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA factstr;


--
-- Name: factstr_append(integer, integer, text, bigint[], bigint[], bigint[], uuid[], bigint[], bigint[], bigint[], uuid[], integer[], text[], text[], text[], text[], bigint[], bigint[]); Type: FUNCTION; Schema: factstr; Owner: -
--

CREATE FUNCTION factstr.factstr_append(wait_ms integer, stall_ms integer, known_settings text, guard_before bigint[], guard_number bigint[], guard_key bigint[], guard_id uuid[], ends bigint[], seconds bigint[], versions bigint[], ids uuid[], nanoseconds integer[], types text[], idempotency_keys text[], metadatas text[], payloads text[], row_keys bigint[], row_numbers bigint[]) RETURNS bigint[]
    LANGUAGE plpgsql
    SET search_path TO 'factstr', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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


--
-- Name: factstr_lock(integer, integer, integer); Type: FUNCTION; Schema: factstr; Owner: -
--

CREATE FUNCTION factstr.factstr_lock(subject integer, wait_ms integer, stall_ms integer) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'factstr', 'pg_temp'
    SET lock_timeout TO '0'
    AS $$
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


--
-- Name: factstr_read(integer[], bigint[], bigint[], boolean[], bigint[], bigint[], boolean[], integer[], integer[], bigint[], uuid[]); Type: FUNCTION; Schema: factstr; Owner: -
--

CREATE FUNCTION factstr.factstr_read(kinds integer[], afters bigint[], throughs bigint[], backwards boolean[], limits bigint[], max_bytes bigint[], with_payloads boolean[], firsts integer[], lasts integer[], keys bigint[], ids uuid[]) RETURNS TABLE(scan integer, sequence_number bigint, commit_end bigint, occurred_second bigint, schema_version bigint, event_id uuid, occurred_nanosecond integer, event_type text, idempotency_key text, metadata text, payload text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'factstr', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_memoize TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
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

    IF 3 = ANY(kinds) THEN
        RETURN QUERY
        SELECT s.at, i.sequence_number, e.commit_end, e.occurred_second, e.schema_version, e.event_id,
               e.occurred_nanosecond, e.event_type, e.idempotency_key, e.metadata,
               CASE WHEN octet_length(e.payload) <= max_bytes[s.at] / limits[s.at] THEN e.payload END
        FROM (SELECT unnest(array_positions(kinds, 3))) AS s(at)
        CROSS JOIN LATERAL (
            SELECT i.sequence_number FROM factstr_index i
            WHERE i.key = keys[firsts[s.at]] AND i.sequence_number > afters[s.at] AND i.sequence_number <= throughs[s.at]
            ORDER BY 1 LIMIT limits[s.at]) i
        LEFT JOIN LATERAL (SELECT * FROM factstr_events e WHERE e.sequence_number = i.sequence_number OFFSET 0) e ON true;
    END IF;
    IF 4 = ANY(kinds) THEN
        RETURN QUERY
        SELECT s.at, p.sequence_number, p.commit_end, p.occurred_second, p.schema_version, p.event_id,
               p.occurred_nanosecond, p.event_type, p.idempotency_key, p.metadata, ''
        FROM (SELECT unnest(array_positions(kinds, 4))) AS s(at),
             LATERAL (SELECT * FROM factstr_events e WHERE e.sequence_number = throughs[s.at] OFFSET 0) p;
    END IF;

    FOR s IN 1 .. cardinality(kinds) LOOP
        CONTINUE WHEN kinds[s] > 2;
        low := afters[s];
        high := throughs[s];
        most := limits[s];
        IF kinds[s] = 0 AND NOT backwards[s] THEN
            numbers := ARRAY(SELECT e.sequence_number FROM factstr_events e
                             WHERE e.sequence_number > low AND e.sequence_number <= high ORDER BY 1 LIMIT most);
        ELSIF kinds[s] = 0 THEN
            numbers := ARRAY(SELECT e.sequence_number FROM factstr_events e
                             WHERE e.sequence_number > low AND e.sequence_number <= high ORDER BY 1 DESC LIMIT most);
        ELSIF kinds[s] = 1 AND NOT backwards[s] THEN
            numbers := ARRAY(SELECT DISTINCT found.sequence_number FROM unnest(keys[firsts[s]:lasts[s]]) AS k(key), LATERAL (
                                 SELECT i.sequence_number FROM factstr_index i
                                 WHERE i.key = k.key AND i.sequence_number > low AND i.sequence_number <= high
                                 ORDER BY 1 LIMIT most) found
                             ORDER BY 1 LIMIT most);
        ELSIF kinds[s] = 1 THEN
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


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: factstr_entries; Type: TABLE; Schema: factstr; Owner: -
--

CREATE TABLE factstr.factstr_entries (
    space text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    value text NOT NULL
);


--
-- Name: factstr_events; Type: TABLE; Schema: factstr; Owner: -
--

CREATE TABLE factstr.factstr_events (
    sequence_number bigint NOT NULL,
    commit_end bigint NOT NULL,
    occurred_second bigint NOT NULL,
    schema_version bigint NOT NULL,
    event_id uuid NOT NULL,
    occurred_nanosecond integer NOT NULL,
    event_type text NOT NULL,
    idempotency_key text,
    metadata text,
    payload text NOT NULL
);


--
-- Name: factstr_index; Type: TABLE; Schema: factstr; Owner: -
--

CREATE TABLE factstr.factstr_index (
    key bigint NOT NULL,
    sequence_number bigint NOT NULL
);


--
-- Name: factstr_store; Type: TABLE; Schema: factstr; Owner: -
--

CREATE TABLE factstr.factstr_store (
    format integer NOT NULL,
    settings text NOT NULL
);


--
-- Name: fillings; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.fillings (
    millilitres bigint
);


--
-- Data for Name: factstr_entries; Type: TABLE DATA; Schema: factstr; Owner: -
--

INSERT INTO factstr.factstr_entries VALUES ('catalog', 'current', '{
  "format": 1,
  "events": [
    {
      "name": "filled",
      "version": 1,
      "type_name": "FilledV1",
      "ids": {
        "tank_id": [
          "tank"
        ]
      },
      "schema": {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "properties": {
          "litres": {
            "format": "uint64",
            "minimum": 0,
            "type": "integer"
          },
          "tank": {
            "format": "uint32",
            "minimum": 0,
            "type": "integer"
          }
        },
        "required": [
          "tank",
          "litres"
        ],
        "title": "FilledV1",
        "type": "object"
      }
    },
    {
      "name": "tank-filled",
      "version": 2,
      "type_name": "Filled",
      "upgrades_from": {
        "name": "filled",
        "version": 1
      },
      "ids": {
        "tank_id": [
          "tank_id"
        ]
      },
      "schema": {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "properties": {
          "millilitres": {
            "format": "uint64",
            "minimum": 0,
            "type": "integer"
          },
          "tank_id": {
            "format": "uint32",
            "minimum": 0,
            "type": "integer"
          }
        },
        "required": [
          "tank_id",
          "millilitres"
        ],
        "title": "Filled",
        "type": "object"
      }
    }
  ],
  "components": [
    {
      "kind": "aggregate",
      "name": "tank",
      "ids": [
        "tank_id"
      ],
      "reads": [
        "tank-filled"
      ]
    },
    {
      "kind": "command",
      "name": "Fill",
      "decides_on": [
        "tank"
      ],
      "emits": [
        "tank-filled"
      ]
    },
    {
      "kind": "reactor",
      "name": "sampler",
      "reads": [
        "tank-filled"
      ]
    },
    {
      "kind": "read_model",
      "name": "fillings",
      "reads": [
        "tank-filled"
      ]
    }
  ]
}
');
INSERT INTO factstr.factstr_entries VALUES ('dead_letter', 'dc1aff6ac98ce068/00000000000000000004', '{"subscriber":"sampler","sequence_number":4,"event_id":"01a28be0-02a5-759a-acf3-230fe3a736a4","event_type":"tank-filled","error":"at event 4: the reactor failed: unlucky","attempts":1,"failed_at":"2026-12-19T01:17:23.597804496Z","retry_requested":false}');
INSERT INTO factstr.factstr_entries VALUES ('subscriber', 'copier', '{"kind":"stream","query":{"filters":[]},"version":0,"cursor":{"sequence_number":7,"event_id":"01a28be0-0309-76d1-8b83-39bde9d8f2c5"},"needs_reset":false,"rebuilding_until":null,"fence":2,"owner":null,"last_error":null,"retry_requests":0}');
INSERT INTO factstr.factstr_entries VALUES ('subscriber', 'sampler', '{"kind":"reactor","query":{"filters":[{"event_types":["filled","tank-filled"]}]},"version":0,"cursor":{"sequence_number":7,"event_id":"01a28be0-0309-76d1-8b83-39bde9d8f2c5"},"needs_reset":false,"rebuilding_until":null,"fence":2,"owner":null,"last_error":null,"retry_requests":0}');
INSERT INTO factstr.factstr_entries VALUES ('subscriber', 'fillings', '{"kind":"read_model","query":{"filters":[{"event_types":["filled","tank-filled"]}]},"version":1,"cursor":{"sequence_number":7,"event_id":"01a28be0-0309-76d1-8b83-39bde9d8f2c5"},"needs_reset":false,"rebuilding_until":null,"fence":2,"owner":null,"last_error":null,"retry_requests":0}');
INSERT INTO factstr.factstr_entries VALUES ('snapshot', 'tank/f4b09008f88e0749/4da729f798f0423e', '{"saved_at":"2026-12-19T01:17:23.704905382Z","checksum":10821120017739919721,"body":{"id":7,"version":3,"context_version":4,"through":{"sequence_number":7,"event_id":"01a28be0-0309-76d1-8b83-39bde9d8f2c5"},"state":{"millilitres":5013}}}');


--
-- Data for Name: factstr_events; Type: TABLE DATA; Schema: factstr; Owner: -
--

INSERT INTO factstr.factstr_events VALUES (1, 2, 1797643043, 1, '01a28be0-01f9-7765-8edd-e1e811f9d3b0', 321749255, 'filled', NULL, NULL, '{"tank":7,"litres":2}');
INSERT INTO factstr.factstr_events VALUES (2, 2, 1797643043, 1, '01a28be0-01f9-7765-8edd-e1e811f9d3b1', 321749255, 'filled', NULL, NULL, '{"tank":7,"litres":3}');
INSERT INTO factstr.factstr_events VALUES (3, 3, -1, 1, '00000000-0000-0000-0000-000000000001', 123456789, 'noted', 'note-1', '{"attempt":2,"correlation_id":"request-1"}', '{"z": 340282366920938463463374607431768211455, "tank": 7.0, "é\u0000": [-0.0, "''\\"]}');
INSERT INTO factstr.factstr_events VALUES (4, 4, 1797643043, 2, '01a28be0-02a5-759a-acf3-230fe3a736a4', 493637754, 'tank-filled', 'fill-1', NULL, '{"tank_id":7,"millilitres":13}');
INSERT INTO factstr.factstr_events VALUES (5, 5, 1797643043, 2, '01a28be0-02fc-74d0-be7b-4fb76b6b939a', 579901733, 'tank-filled', 'reactor/dc1aff6ac98ce068/01a28be0-01f9-7765-8edd-e1e811f9d3b0/Fill/1', '{"causation_id":"01a28be0-01f9-7765-8edd-e1e811f9d3b0","correlation_id":"01a28be0-01f9-7765-8edd-e1e811f9d3b0"}', '{"tank_id":0,"millilitres":1}');
INSERT INTO factstr.factstr_events VALUES (6, 6, 1797643043, 2, '01a28be0-0306-73ed-9881-73b7f5c50a9c', 590708865, 'tank-filled', 'reactor/dc1aff6ac98ce068/01a28be0-01f9-7765-8edd-e1e811f9d3b1/Fill/1', '{"causation_id":"01a28be0-01f9-7765-8edd-e1e811f9d3b1","correlation_id":"01a28be0-01f9-7765-8edd-e1e811f9d3b1"}', '{"tank_id":0,"millilitres":1}');
INSERT INTO factstr.factstr_events VALUES (7, 7, 1797643043, 2, '01a28be0-0309-76d1-8b83-39bde9d8f2c5', 593697872, 'tank-filled', 'reactor/dc1aff6ac98ce068/01a28be0-02a5-759a-acf3-230fe3a736a4/Fill/1', '{"causation_id":"01a28be0-02a5-759a-acf3-230fe3a736a4","correlation_id":"01a28be0-02a5-759a-acf3-230fe3a736a4"}', '{"tank_id":0,"millilitres":1}');
INSERT INTO factstr.factstr_events VALUES (8, 8, 1797643043, 2, '01a28be0-037a-72b9-8994-a58000c1a450', 706359690, 'tank-filled', NULL, NULL, '{"tank_id":7,"millilitres":500}');


--
-- Data for Name: factstr_index; Type: TABLE DATA; Schema: factstr; Owner: -
--

INSERT INTO factstr.factstr_index VALUES (-8916173252191005427, 1);
INSERT INTO factstr.factstr_index VALUES (-8916173252191005427, 2);
INSERT INTO factstr.factstr_index VALUES (-6580686720004776679, 3);
INSERT INTO factstr.factstr_index VALUES (1361109242542875602, 3);
INSERT INTO factstr.factstr_index VALUES (3338494889108519209, 1);
INSERT INTO factstr.factstr_index VALUES (3338494889108519209, 2);
INSERT INTO factstr.factstr_index VALUES (3338494889108519209, 3);
INSERT INTO factstr.factstr_index VALUES (-8577146809196183496, 4);
INSERT INTO factstr.factstr_index VALUES (-8565651318279134082, 4);
INSERT INTO factstr.factstr_index VALUES (2815092540948063553, 4);
INSERT INTO factstr.factstr_index VALUES (-8565651318279134082, 5);
INSERT INTO factstr.factstr_index VALUES (56687529299310215, 5);
INSERT INTO factstr.factstr_index VALUES (5404579342857636922, 5);
INSERT INTO factstr.factstr_index VALUES (-8565651318279134082, 6);
INSERT INTO factstr.factstr_index VALUES (5404579342857636922, 6);
INSERT INTO factstr.factstr_index VALUES (6113393976278214070, 6);
INSERT INTO factstr.factstr_index VALUES (-8565651318279134082, 7);
INSERT INTO factstr.factstr_index VALUES (-2454536506183217856, 7);
INSERT INTO factstr.factstr_index VALUES (5404579342857636922, 7);
INSERT INTO factstr.factstr_index VALUES (-8577146809196183496, 8);
INSERT INTO factstr.factstr_index VALUES (-8565651318279134082, 8);


--
-- Data for Name: factstr_store; Type: TABLE DATA; Schema: factstr; Owner: -
--

INSERT INTO factstr.factstr_store VALUES (1, '{"fields":{"tank":true,"tank_id":true},"catalog":{"digest":"1cfd24843242d445","strict":false}}');


--
-- Data for Name: fillings; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.fillings VALUES (2000);
INSERT INTO public.fillings VALUES (3000);
INSERT INTO public.fillings VALUES (13);
INSERT INTO public.fillings VALUES (1);
INSERT INTO public.fillings VALUES (1);
INSERT INTO public.fillings VALUES (1);


--
-- Name: factstr_entries factstr_entries_pkey; Type: CONSTRAINT; Schema: factstr; Owner: -
--

ALTER TABLE ONLY factstr.factstr_entries
    ADD CONSTRAINT factstr_entries_pkey PRIMARY KEY (space, key);


--
-- Name: factstr_events factstr_events_event_id_key; Type: CONSTRAINT; Schema: factstr; Owner: -
--

ALTER TABLE ONLY factstr.factstr_events
    ADD CONSTRAINT factstr_events_event_id_key UNIQUE (event_id);


--
-- Name: factstr_events factstr_events_pkey; Type: CONSTRAINT; Schema: factstr; Owner: -
--

ALTER TABLE ONLY factstr.factstr_events
    ADD CONSTRAINT factstr_events_pkey PRIMARY KEY (sequence_number);


--
-- Name: factstr_index factstr_index_pkey; Type: CONSTRAINT; Schema: factstr; Owner: -
--

ALTER TABLE ONLY factstr.factstr_index
    ADD CONSTRAINT factstr_index_pkey PRIMARY KEY (key, sequence_number);


--
-- Name: factstr_store factstr_store_pkey; Type: CONSTRAINT; Schema: factstr; Owner: -
--

ALTER TABLE ONLY factstr.factstr_store
    ADD CONSTRAINT factstr_store_pkey PRIMARY KEY (format);


--
-- PostgreSQL database dump complete
--


