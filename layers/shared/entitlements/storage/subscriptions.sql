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
