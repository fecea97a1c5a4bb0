-- Columns are named because these are prepared: with *, a migration that adds one would break
-- every warm function.

-- name: one
SELECT organization_id, plan, status, subscription_id, current_period_end, cancel_at_period_end,
       cancel_at, seats, last_event_at, updated_at, stripe_customer_id, paid_for, adjustments
FROM {schema}.entitlement_answers WHERE organization_id = %(id)s

-- name: many
-- The ids come as JSON: it is quicker to send than an array, and a planner that cannot count them
-- never prefers reading the whole table.
SELECT organization_id, plan, status, subscription_id, current_period_end, cancel_at_period_end,
       cancel_at, seats, last_event_at, updated_at, stripe_customer_id, paid_for, adjustments
FROM {schema}.entitlement_answers
WHERE organization_id = ANY (ARRAY(SELECT json_array_elements_text(%(ids)s)))

-- name: passed_a_time
-- Organizations for which a grace, pause or adjustment has ended since their last audit row. The
-- sweep runs every minute, so three days leave room for a long outage.
WITH ends AS (
    SELECT organization_id, expires_at AS at FROM {schema}.adjustments
    UNION ALL
    SELECT organization_id, pg_catalog.to_timestamp(at)
    FROM {schema}.plan_entitlements, jsonb_array_elements(paid_for) AS purchase, unnest(ARRAY[
        (purchase ->> 'past_due_since')::bigint + %(grace_days)s::bigint * 86400,
        CASE WHEN %(pauses_end)s THEN (purchase ->> 'pause_ends_at')::bigint END
    ]) AS at
    WHERE paid_for IS NOT NULL AND (%(grace_days)s::bigint IS NOT NULL OR %(pauses_end)s)
)
SELECT organization_id
FROM ends CROSS JOIN LATERAL (
    SELECT created_at FROM {schema}.audit_logs a
    WHERE a.organization_id = ends.organization_id ORDER BY id DESC LIMIT 1
) AS last_audit
WHERE at > now() - interval '3 days' AND at <= now() AND at > last_audit.created_at
GROUP BY organization_id
ORDER BY max(at) DESC
