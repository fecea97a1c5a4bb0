-- name: record
-- Skip an event that is processed. Another delivery won, or ours committed and its reply was lost.
INSERT INTO {schema}.failed_events
    (id, type, customer_id, created_at, body, error, message, client_reference_id)
SELECT %(id)s, %(type)s,
       coalesce(%(customer_id)s,
                (SELECT customer_id FROM {schema}.subscriptions WHERE id = %(object_id)s)),
       pg_catalog.to_timestamp(%(created)s), %(body)s, %(error)s, %(message)s, %(reference)s
WHERE NOT EXISTS (SELECT FROM {schema}.processed_events WHERE id = %(id)s)
ON CONFLICT (id) DO UPDATE SET
    customer_id = coalesce(excluded.customer_id, failed_events.customer_id),
    error = excluded.error,
    message = excluded.message,
    attempts = failed_events.attempts + 1,
    last_failed_at = now()

-- name: listing
-- The bodies are left out, because they hold personal data.
SELECT f.id AS event_id, f.type, f.customer_id, o.id AS organization_id, f.error, f.message,
       f.client_reference_id, f.attempts, {schema}.iso_seconds(f.first_failed_at) AS first_failed_at,
       {schema}.iso_seconds(f.last_failed_at) AS last_failed_at
FROM {schema}.failed_events f LEFT JOIN {schema}.organizations o ON o.stripe_customer_id = f.customer_id
WHERE %(customer_id)s::text IS NULL OR f.customer_id = %(customer_id)s
ORDER BY f.first_failed_at, f.id
LIMIT 1000

-- name: next_after
SELECT id, date_part('epoch', created_at)::bigint AS created, body FROM {schema}.failed_events
WHERE (created_at, id) > (pg_catalog.to_timestamp(%(created)s), %(id)s)
  AND (%(only)s::text IS NULL OR id = %(only)s)
ORDER BY created_at, id
LIMIT 1

-- name: forget_processed
-- A failure can be recorded while another delivery of the same event is about to commit.
DELETE FROM {schema}.failed_events f USING {schema}.processed_events p WHERE p.id = f.id

-- name: forget
DELETE FROM {schema}.failed_events WHERE id = %(id)s

-- name: dismiss
-- The event is claimed, so that Stripe's next retry is a duplicate.
WITH gone AS (
    DELETE FROM {schema}.failed_events WHERE id = %(id)s RETURNING id
), claim AS (
    INSERT INTO {schema}.processed_events (id) TABLE gone ON CONFLICT DO NOTHING
)
SELECT true FROM gone

-- name: backlog
SELECT count(*), coalesce(date_part('epoch', now() - min(first_failed_at)), 0)::bigint AS age
FROM {schema}.failed_events
