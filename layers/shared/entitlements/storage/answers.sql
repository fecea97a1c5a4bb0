-- The columns are named because these statements are prepared: with *, a migration that adds one
-- would break every warm function.

-- name: one
SELECT organization_id, plan, status, subscription_id, current_period_end, cancel_at_period_end,
       cancel_at, seats, last_event_at, updated_at, stripe_customer_id, paid_for, adjustments,
       owned_plans
FROM {schema}.entitlement_answers WHERE organization_id = %(id)s

-- name: many
-- The ids come as JSON: it is quicker to send than an array, and a planner that cannot count them
-- never prefers reading the whole table.
SELECT organization_id, plan, status, subscription_id, current_period_end, cancel_at_period_end,
       cancel_at, seats, last_event_at, updated_at, stripe_customer_id, paid_for, adjustments,
       owned_plans
FROM {schema}.entitlement_answers
WHERE organization_id = ANY (ARRAY(SELECT json_array_elements_text(%(ids)s)))
