-- Index rows in short form. A large commit has many rows with the key of one type, and storing each by itself would take
-- a third of the commit's time. So only the last row of such a run goes into factstr_index, which is all that a guard
-- needs. A row here stands for the others: they have the same key, and lie `distances` before `sequence_number`.
--
-- The distances go from the longest down, and each is less than 512. `runs.rs` makes the runs, and has the same number.
CREATE TABLE {schema}.factstr_index_runs (
    key             bigint NOT NULL,
    sequence_number bigint NOT NULL,
    distances       smallint[] NOT NULL,
    PRIMARY KEY (key, sequence_number)
);

-- The sequence numbers in a key's runs that lie after `low`, up to and including `high`, in no order. It may leave out any
-- but the first `most`, or the last `most` if it goes backwards.
CREATE FUNCTION {schema}.factstr_run_members(wanted bigint, low bigint, high bigint, backwards boolean, most bigint)
RETURNS SETOF bigint
LANGUAGE plpgsql STABLE SET search_path = {schema}, pg_temp AS $$
DECLARE
    run factstr_index_runs;
    -- The runs that are still to be read end between these two numbers.
    above bigint := low;
    below bigint := least(high, 1::bigint << 62) + 512;
    -- What the runs so far have given: at least `taken` different numbers, from `lowest` to `highest`.
    taken   bigint := 0;
    lowest  bigint;
    highest bigint;
    members bigint[];
BEGIN
    LOOP
        IF backwards THEN
            SELECT * INTO run FROM factstr_index_runs r
            WHERE r.key = wanted AND r.sequence_number > above AND r.sequence_number < below
            ORDER BY r.sequence_number DESC LIMIT 1;
            below := run.sequence_number;
        ELSE
            SELECT * INTO run FROM factstr_index_runs r
            WHERE r.key = wanted AND r.sequence_number > above AND r.sequence_number < below
            ORDER BY r.sequence_number LIMIT 1;
            above := run.sequence_number;
        END IF;
        EXIT WHEN NOT FOUND;

        SELECT array_agg(n), taken + count(*) FILTER (WHERE lowest IS NULL OR n NOT BETWEEN lowest AND highest),
               least(lowest, min(n)), greatest(highest, max(n))
        INTO members, taken, lowest, highest
        FROM (SELECT run.sequence_number - unnest(run.distances)) AS member(n) WHERE n > low AND n <= high;
        RETURN QUERY SELECT unnest(members);

        -- Runs overlap only if events were deleted by hand. Even then no number must be missed.
        IF taken >= most AND backwards THEN
            above := greatest(above, lowest);
        ELSIF taken >= most THEN
            below := least(below, run.sequence_number + 512);
        END IF;
    END LOOP;
END $$;

-- The first `most` index rows after a given one, from both tables.
CREATE FUNCTION {schema}.factstr_index_rows(after_key bigint, after_number bigint, most bigint)
RETURNS TABLE (key bigint, sequence_number bigint)
LANGUAGE sql STABLE SET search_path = {schema}, pg_temp SET enable_seqscan = off SET jit = off AS $$
    (SELECT * FROM factstr_index WHERE (key, sequence_number) > (after_key, after_number) ORDER BY 1, 2 LIMIT most)
    UNION
    SELECT key, sequence_number - distance
    FROM (SELECT *, sum(new_members) OVER (ORDER BY key, sequence_number) AS members_so_far
          FROM (SELECT *,
                       -- A run that overlaps the one before it may add nothing.
                       CASE WHEN (key, sequence_number - distances[1]) <= (lag(key) OVER runs, lag(sequence_number) OVER runs) THEN 0
                            ELSE cardinality(distances) END AS new_members
                FROM factstr_index_runs WHERE (key, sequence_number) > (after_key, after_number)
                WINDOW runs AS (ORDER BY key, sequence_number) ORDER BY key, sequence_number LIMIT most + 2 * 512) counted) summed,
         unnest(distances) AS distance
    -- The first run may have nothing after the given row, the last one must be whole, and those after it may overlap it.
    WHERE members_so_far < most + 3 * 512 AND (key, sequence_number - distance) > (after_key, after_number)
    ORDER BY 1, 2 LIMIT most
$$;

-- Turns the runs that may hold these rows into ordinary rows, which can then be deleted one by one.
CREATE FUNCTION {schema}.factstr_break_up_runs(keys bigint[], numbers bigint[]) RETURNS void
LANGUAGE plpgsql SET search_path = {schema}, pg_temp AS $$
BEGIN
    -- Mostly there are none, and then the role needs no right to delete them.
    IF NOT EXISTS (SELECT FROM factstr_index_runs WHERE key = ANY(keys)) THEN
        RETURN;
    END IF;
    WITH broken AS (
        DELETE FROM factstr_index_runs r USING unnest(keys, numbers) AS given(key, number)
        WHERE r.key = given.key AND r.sequence_number >= number AND r.sequence_number < least(number, 1::bigint << 62) + 512
        RETURNING r.*
    )
    INSERT INTO factstr_index SELECT key, sequence_number - unnest(distances) FROM broken ON CONFLICT DO NOTHING;
END $$;
