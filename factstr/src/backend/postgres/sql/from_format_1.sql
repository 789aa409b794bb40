-- Migrates a factstr store from format 1 to format 2. It is one statement, so it happens wholly or not at all. Writers wait
-- until its transaction has ended.
DO {outer_quote}
DECLARE
    granted record;
BEGIN
-- At a stricter level, the events that were committed during the wait for the lock would not be seen.
IF current_setting('transaction_isolation') <> 'read committed' THEN
    RAISE 'run this migration at the isolation level READ COMMITTED';
END IF;
PERFORM {schema}.factstr_lock(0, {wait_ms}, 30000);

-- The new objects get the owner of the old ones.
PERFORM set_config('role', pg_get_userbyid(relowner), true) FROM pg_class WHERE oid = {store_table}::regclass;

-- A process of format 1 does not know this setting, and so stops at its next read or append. The index gets its tags
-- afterwards, while the store is in use.
UPDATE {schema}.factstr_store SET format = 2, settings = (
    jsonb_build_object('type_tags', jsonb_build_object(
        'used', '[]'::jsonb,
        'missing_through', CASE WHEN coalesce(nullif(settings, '')::jsonb -> 'fields', '{}') = '{}' THEN 0
                                ELSE (SELECT coalesce(max(sequence_number), 0) FROM {schema}.factstr_events) END))
    || coalesce(nullif(settings, ''), '{}')::jsonb)::text;

{new_objects}
-- Each role can do with the new objects what it could with the log.
FOR granted IN
    SELECT CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role, privilege_type,
           relnamespace::regnamespace::text AS schema
    FROM pg_class, aclexplode(relacl) WHERE oid = {events_table}::regclass AND grantee <> relowner
LOOP
    IF granted.privilege_type = 'SELECT' THEN
        EXECUTE format('GRANT SELECT ON %1$s.factstr_waiting, %1$s.factstr_confirmations TO %2$s; '
                       'GRANT EXECUTE ON ROUTINE %1$s.factstr_load, %1$s.factstr_load_unpinned, %1$s.factstr_pin_plans TO %2$s',
                       granted.schema, granted.role);
    ELSIF granted.privilege_type = 'INSERT' THEN
        EXECUTE format('GRANT INSERT, DELETE, TRUNCATE ON %1$s.factstr_waiting TO %2$s; '
                       'GRANT UPDATE ON %1$s.factstr_confirmations TO %2$s; '
                       'GRANT EXECUTE ON ROUTINE %1$s.factstr_unmet_guards, %1$s.factstr_append_together, '
                       '%1$s.factstr_withdraw, %1$s.factstr_store_own, %1$s.factstr_store_others TO %2$s',
                       granted.schema, granted.role);
    END IF;
END LOOP;

-- And it can do with the runs what it could with the rest of the index.
FOR granted IN
    SELECT CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role, privilege_type,
           relnamespace::regnamespace::text AS schema
    FROM pg_class, aclexplode(relacl) WHERE oid = {index_table}::regclass AND grantee <> relowner
LOOP
    EXECUTE format('GRANT %3$s ON %1$s.factstr_index_runs TO %2$s; GRANT EXECUTE ON ROUTINE %1$s.factstr_run_members, '
                   '%1$s.factstr_index_rows, %1$s.factstr_break_up_runs TO %2$s',
                   granted.schema, granted.role, granted.privilege_type);
END LOOP;
END {outer_quote};
