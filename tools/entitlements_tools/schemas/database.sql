-- name: sequences
-- This view leaves out the sequences of identity columns, which CREATE TABLE makes by itself.
SELECT sequence_name AS name FROM information_schema.sequences WHERE sequence_schema = 'public'

-- name: tables
SELECT relname AS name, obj_description(t.oid, 'pg_class') AS comment,
       (SELECT json_agg(json_build_object(
            'name', quote_ident(attname),
            'comment', col_description(t.oid, attnum),
            'definition', concat_ws(' ',
                replace(format_type(atttypid, atttypmod), 'timestamp with time zone', 'timestamptz'),
                (SELECT 'COLLATE ' || quote_ident(collname) FROM pg_collation c
                 WHERE c.oid = attcollation AND collname <> 'default'),
                CASE WHEN attnotnull THEN 'NOT NULL' END,
                CASE WHEN attidentity = 'a' THEN 'GENERATED ALWAYS AS IDENTITY' END,
                (SELECT format(CASE attgenerated WHEN 's' THEN 'GENERATED ALWAYS AS (%s) STORED' ELSE 'DEFAULT %s' END,
                               pg_get_expr(adbin, adrelid, true))
                 FROM pg_attrdef WHERE adrelid = t.oid AND adnum = attnum)
            )
        ) ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped) AS columns,
       ARRAY(SELECT format('CONSTRAINT %I %s', conname, pg_get_constraintdef(c.oid, true))
             FROM pg_constraint c WHERE conrelid = t.oid AND contype <> 'n'
             ORDER BY strpos('pufc', contype::text), conname) AS constraints,
       ARRAY(SELECT pg_get_indexdef(indexrelid, 0, true) FROM pg_index
             WHERE indrelid = t.oid
               AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = t.oid)
             ORDER BY indexrelid) AS indexes
FROM pg_class t WHERE relnamespace = 'public'::regnamespace AND relkind = 'r' ORDER BY t.oid

-- name: views_and_functions
-- Sorted by when they were created, except that a view comes after everything that it uses.
SELECT greatest(v.oid, (SELECT max(refobjid) FROM pg_depend JOIN pg_rewrite r ON r.oid = objid
                        WHERE ev_class = v.oid))::bigint AS place,
       v.oid, relname AS name, obj_description(v.oid, 'pg_class') AS comment,
       format(E'CREATE VIEW %I AS\n%s', relname, rtrim(pg_get_viewdef(v.oid, true), ';')) AS definition
FROM pg_class v WHERE relnamespace = 'public'::regnamespace AND relkind = 'v'
UNION ALL
SELECT oid::bigint, oid, proname, NULL,
       replace(rtrim(pg_get_functiondef(oid), E'\n'), 'OR REPLACE FUNCTION public.', 'FUNCTION ')
FROM pg_proc WHERE pronamespace = 'public'::regnamespace
ORDER BY place, oid DESC

-- name: triggers
SELECT pg_get_triggerdef(oid, true) AS definition FROM pg_trigger WHERE NOT tgisinternal ORDER BY oid
