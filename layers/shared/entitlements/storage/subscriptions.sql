-- name: latest_revision
SELECT last_value FROM subscription_revisions

-- name: unconfirmed
-- Longest waiting first. Only those marked before the sweep began, so that it ends.
SELECT id, unconfirmed_since FROM subscriptions
WHERE unconfirmed_since IS NOT NULL
  AND (unconfirmed_since, id) > (coalesce(%(since)s::timestamptz, '-infinity'), %(id)s)
  AND revision <= %(revision)s
ORDER BY unconfirmed_since, id
LIMIT 100

-- name: unconfirmed_backlog
SELECT count(*), coalesce(date_part('epoch', now() - min(unconfirmed_since)), 0)::bigint AS age
FROM subscriptions WHERE unconfirmed_since IS NOT NULL

-- name: running_except
SELECT s.id AS subscription_id, s.customer_id, o.id AS organization_id, s.stripe_status
FROM subscriptions s LEFT JOIN organizations o ON o.stripe_customer_id = s.customer_id
WHERE s.created_at > coalesce(to_timestamp(%(after)s::bigint), '-infinity')
  AND s.created_at <= coalesce(to_timestamp(%(until)s::bigint), 'infinity')
  AND (%(customer_id)s::text IS NULL OR s.customer_id = %(customer_id)s)
  AND s.stripe_status NOT IN ('canceled', 'incomplete_expired')
  AND s.revision <= %(revision)s
  AND s.id <> ALL (%(ids)s::text[])
ORDER BY s.created_at DESC
LIMIT 1000
