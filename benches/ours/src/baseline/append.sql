-- Appends each event whose account has none after its version, and gives its number, or null.
CREATE FUNCTION factstr.append_group(
    ids uuid[], seconds bigint[], nanoseconds integer[], types text[], payloads text[],
    account_keys bigint[], type_keys bigint[], versions bigint[]
) RETURNS bigint[] LANGUAGE plpgsql AS $$
DECLARE
    head    bigint;
    numbers bigint[];
BEGIN
    PERFORM pg_advisory_xact_lock(1);
    head := coalesce((SELECT max(sequence_number) FROM factstr.factstr_events), 0);
    FOR at IN 1 .. cardinality(ids) LOOP
        IF EXISTS (SELECT FROM factstr.factstr_index WHERE key = account_keys[at] AND sequence_number > versions[at]) THEN
            numbers[at] := NULL;
        ELSE
            head := head + 1;
            numbers[at] := head;
        END IF;
    END LOOP;
    INSERT INTO factstr.factstr_events
        (sequence_number, commit_end, occurred_second, schema_version, event_id, occurred_nanosecond, event_type, payload)
    SELECT number, number, second, 1, id, nanosecond, type, payload
    FROM (SELECT unnest(numbers), unnest(ids), unnest(seconds), unnest(nanoseconds), unnest(types), unnest(payloads))
        AS r(number, id, second, nanosecond, type, payload)
    WHERE number IS NOT NULL;
    INSERT INTO factstr.factstr_index
    SELECT * FROM (SELECT unnest(account_keys || type_keys), unnest(numbers || numbers)) AS r(key, number)
    WHERE number IS NOT NULL;
    RETURN numbers;
END $$;

CREATE FUNCTION factstr.append_bulk(
    ids uuid[], seconds bigint[], nanoseconds integer[], types text[], payloads text[], keys bigint[], numbers bigint[],
    run_keys bigint[], run_numbers bigint[], run_distances text[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    head bigint;
BEGIN
    PERFORM pg_advisory_xact_lock(1);
    head := coalesce((SELECT max(sequence_number) FROM factstr.factstr_events), 0);
    INSERT INTO factstr.factstr_events
        (sequence_number, commit_end, occurred_second, schema_version, event_id, occurred_nanosecond, event_type, payload)
    SELECT generate_series(head + 1, head + cardinality(ids)), head + cardinality(ids), unnest(seconds), 1,
           unnest(ids), unnest(nanoseconds), unnest(types), unnest(payloads);
    INSERT INTO factstr.factstr_index SELECT unnest(keys), head + unnest(numbers);
    INSERT INTO factstr.factstr_index_runs SELECT unnest(run_keys), head + unnest(run_numbers), unnest(run_distances)::smallint[];
END $$;
