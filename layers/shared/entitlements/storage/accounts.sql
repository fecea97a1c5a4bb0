-- name: open
SELECT open_account(%(customer_id)s, %(event_id)s)::text

-- name: open_organization
-- The caller holds the locks of the organization and of its customer, if it has one.
SELECT json_build_object(
    'organization_id', o.id,
    'entitlement', as_entitlement(e),
    'records', subscriptions_of(o.stripe_customer_id)
)::text
FROM organizations o JOIN plan_entitlements e ON e.organization_id = o.id
WHERE o.id = %(organization_id)s
FOR NO KEY UPDATE OF e

-- name: peek
-- No locks: for deciding whether there is anything to write.
SELECT customer_id, json_build_object(
    'organization_id', o.id,
    'entitlement', as_entitlement(e),
    'records', subscriptions_of(customer_id)
)::text AS account
FROM unnest(%(customer_ids)s::text[]) AS customer_id
LEFT JOIN organizations o ON o.stripe_customer_id = customer_id
LEFT JOIN plan_entitlements e ON e.organization_id = o.id

-- name: save
SELECT save_change(%(record)s, %(organization_id)s, %(audit)s)::text

-- name: save_entitlement
SELECT save_entitlement(%(organization_id)s, %(event_time)s, %(audit)s)

-- name: append_audit
SELECT append_audit(%(organization_id)s, %(audit)s)

-- name: before_checkout
SELECT EXISTS (SELECT FROM processed_events WHERE id = %(event_id)s) AS processed,
       (SELECT id FROM organizations WHERE stripe_customer_id = %(customer_id)s) AS organization_id
