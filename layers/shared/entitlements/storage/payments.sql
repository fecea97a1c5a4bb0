-- name: record
-- The event is claimed, so a repeat cannot bring back a failure that was dismissed.
WITH claim AS (
    INSERT INTO {schema}.processed_events (id) VALUES (%(event_id)s) ON CONFLICT DO NOTHING RETURNING id
), recorded AS (
    INSERT INTO {schema}.failed_payments (event_id, subscription_id, customer_id, failed_at)
    SELECT id, %(subscription_id)s, %(customer_id)s, pg_catalog.to_timestamp(%(created)s) FROM claim
    ON CONFLICT DO NOTHING
), no_longer_failing AS (
    DELETE FROM {schema}.failed_events WHERE id = %(event_id)s
)
SELECT NOT EXISTS (SELECT FROM claim) AS is_duplicate,
       (SELECT id FROM {schema}.organizations WHERE stripe_customer_id = %(customer_id)s)
           AS organization_id,
       EXISTS (
           SELECT FROM {schema}.subscriptions
           WHERE id = %(subscription_id)s AND stripe_status IN ('canceled', 'incomplete_expired')
       ) AS has_ended

-- name: listing
SELECT p.event_id, o.id AS organization_id, p.subscription_id,
       {schema}.iso_seconds(p.failed_at) AS failed_at
FROM {schema}.failed_payments p
JOIN {schema}.organizations o ON o.stripe_customer_id = p.customer_id
LEFT JOIN {schema}.subscriptions s ON s.id = p.subscription_id
WHERE coalesce(s.stripe_status NOT IN ('canceled', 'incomplete_expired'), true)
  AND (%(organization_id)s::text IS NULL OR o.id = %(organization_id)s)
ORDER BY p.failed_at, p.event_id
LIMIT 1000

-- name: dismiss
-- One failure can come as two events, a snapshot and a thin one.
DELETE FROM {schema}.failed_payments
WHERE subscription_id
    = (SELECT subscription_id FROM {schema}.failed_payments WHERE event_id = %(event_id)s)
RETURNING true

-- name: forget_ended
DELETE FROM {schema}.failed_payments p USING {schema}.subscriptions s
WHERE s.id = p.subscription_id AND s.stripe_status IN ('canceled', 'incomplete_expired')
