-- name: save
INSERT INTO {schema}.next_ends (organization_id, due_at, settled_at, audit_id, rules)
VALUES (
    %(id)s, pg_catalog.to_timestamp(%(due_at)s), pg_catalog.to_timestamp(%(until)s),
    %(audit_id)s, %(rules)s
)
ON CONFLICT (organization_id) DO UPDATE SET
    due_at = excluded.due_at, settled_at = excluded.settled_at, audit_id = excluded.audit_id,
    rules = excluded.rules

-- name: delete
DELETE FROM {schema}.next_ends WHERE organization_id = %(id)s

-- name: make_outdated_due
-- `<>` could not use the index. The limit is more than one sweep has time for.
UPDATE {schema}.next_ends SET due_at = pg_catalog.to_timestamp(%(now)s)
WHERE organization_id = ANY (ARRAY(
    SELECT organization_id FROM {schema}.next_ends
    WHERE (rules < %(rules)s OR rules > %(rules)s)
      AND coalesce(due_at > pg_catalog.to_timestamp(%(now)s), true)
    LIMIT 20000 FOR NO KEY UPDATE SKIP LOCKED
))

-- name: due
SELECT organization_id, {schema}.iso_microseconds(due_at) AS due_at FROM {schema}.next_ends n
WHERE due_at <= pg_catalog.to_timestamp(%(now)s)
  AND (due_at, organization_id) > (%(due_at)s::timestamptz, %(organization_id)s)
ORDER BY n.due_at, organization_id LIMIT 100

-- name: overdue_seconds
SELECT greatest(%(now)s - date_part('epoch', min(due_at)), 0) FROM {schema}.next_ends
