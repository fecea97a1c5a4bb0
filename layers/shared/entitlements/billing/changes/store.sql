-- name: save_quote
INSERT INTO {schema}.quotes AS stored (organization_id, id, terms, more_terms)
VALUES (%(organization_id)s, %(id)s, %(terms)s, %(more_terms)s)
ON CONFLICT (organization_id) DO UPDATE
SET id = excluded.id, terms = excluded.terms, more_terms = excluded.more_terms, was_sent = false,
    sending_until = '-infinity'
WHERE stored.sending_until <= pg_catalog.to_timestamp(%(now)s::float8)
RETURNING true

-- name: find_quote
SELECT terms::jsonb || coalesce(more_terms -> id, '{}')
FROM {schema}.quotes WHERE organization_id = %(organization_id)s AND id = %(id)s
UNION ALL
SELECT terms FROM {schema}.sent_quotes WHERE organization_id = %(organization_id)s AND id = %(id)s
LIMIT 1

-- name: may_send
SELECT withdrawn_id IS DISTINCT FROM id
FROM {schema}.quotes WHERE organization_id = %(organization_id)s AND id = %(id)s

-- name: begin_sending
WITH begun AS (
    UPDATE {schema}.quotes
    SET was_sent = true, sending_until = pg_catalog.to_timestamp(%(now)s::float8 + %(seconds)s)
    WHERE organization_id = %(organization_id)s AND id = %(id)s AND withdrawn_id IS DISTINCT FROM id
    RETURNING *
), kept AS (
    INSERT INTO {schema}.sent_quotes (organization_id, id, terms)
    SELECT organization_id, id, terms::jsonb || coalesce(more_terms -> id, '{}') FROM begun
    ON CONFLICT DO NOTHING
), pruned AS (
    DELETE FROM {schema}.sent_quotes
    WHERE organization_id = %(organization_id)s AND sent_at < now() - interval '30 days'
)
SELECT true FROM begun

-- name: end_sending
UPDATE {schema}.quotes SET sending_until = '-infinity'
WHERE organization_id = %(organization_id)s AND id = %(id)s

-- name: was_sent
-- Version 0.2.0 records this only in `quotes`, so both tables are read.
SELECT true FROM {schema}.sent_quotes WHERE organization_id = %(organization_id)s AND id = %(id)s
UNION
SELECT true FROM {schema}.quotes WHERE organization_id = %(organization_id)s AND id = %(id)s AND was_sent

-- name: withdraw_quote
UPDATE {schema}.quotes SET withdrawn_id = id WHERE organization_id = %(organization_id)s

-- name: drop_quote
DELETE FROM {schema}.quotes
WHERE organization_id = %(organization_id)s AND sending_until <= pg_catalog.to_timestamp(%(now)s::float8)

-- name: quote_being_sent
SELECT id FROM {schema}.quotes
WHERE organization_id = %(organization_id)s AND sending_until > pg_catalog.to_timestamp(%(now)s::float8)

-- name: save_summary
INSERT INTO {schema}.summaries VALUES (%(organization_id)s, %(summary)s, now())
ON CONFLICT (organization_id) DO UPDATE SET summary = excluded.summary, fetched_at = excluded.fetched_at

-- name: recent_summary
SELECT summary FROM {schema}.summaries JOIN {schema}.plan_entitlements USING (organization_id)
WHERE organization_id = %(organization_id)s AND fetched_at > updated_at
  AND fetched_at > now() - make_interval(secs => %(seconds)s)

-- name: forget_summary
DELETE FROM {schema}.summaries WHERE organization_id = %(organization_id)s
