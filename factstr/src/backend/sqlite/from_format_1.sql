-- A process of format 1 does not know this setting, and so stops at its next read or write. The index gets its tags
-- afterwards, while the store is in use.
UPDATE factstr_store SET format = 2, settings = json_insert(
    coalesce(nullif(settings, ''), '{}'),
    '$.type_tags',
    json_object(
        'used', json_array(),
        'missing_through', CASE WHEN coalesce(json_extract(nullif(settings, ''), '$.fields'), '{}') = '{}' THEN 0
                                ELSE (SELECT coalesce(max(sequence_number), 0) FROM factstr_events) END));
