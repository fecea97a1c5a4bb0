-- name: begin_attempt
-- The update changes nothing. It makes the statement return an attempt that exists.
INSERT INTO {schema}.customer_attempts AS stored (organization_id) VALUES (%(organization_id)s)
ON CONFLICT (organization_id) DO UPDATE SET key = stored.key
RETURNING key::text, extract(epoch FROM started_at)::bigint AS started_at,
          extract(epoch FROM now() - started_at)::bigint AS age

-- name: end_attempt
DELETE FROM {schema}.customer_attempts WHERE organization_id = %(organization_id)s AND key = %(key)s

-- name: has_a_running_subscription
SELECT EXISTS (
    SELECT FROM {schema}.subscriptions
    WHERE customer_id = %(customer_id)s AND stripe_status NOT IN ('canceled', 'incomplete_expired')
)

-- name: has_had_a_trial
SELECT {schema}.has_had_a_trial(%(organization_id)s)

-- name: take_token
INSERT INTO {schema}.sync_limits AS bucket VALUES (%(organization_id)s, now() + %(refill)s)
ON CONFLICT (organization_id) DO UPDATE SET full_at = greatest(bucket.full_at, now()) + %(refill)s
WHERE bucket.full_at <= now() + (%(size)s - 1) * %(refill)s
RETURNING true

-- name: refill
DELETE FROM {schema}.sync_limits WHERE organization_id = %(organization_id)s
