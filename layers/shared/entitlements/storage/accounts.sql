-- name: read
-- The account is read in full only if the organization has ends to audit.
SELECT account::text
FROM (
    SELECT count(*) > 0 AS has_ends FROM {schema}.next_ends WHERE organization_id
        = (SELECT id FROM {schema}.organizations WHERE stripe_customer_id = %(customer_id)s)
) AS organization, {schema}.read_account(%(customer_id)s, %(subscription_id)s, has_ends) AS account

-- name: read_in_full
SELECT account::text FROM {schema}.read_account(%(customer_id)s, %(subscription_id)s, true) AS account

-- name: read_many
-- An account is read in full for a change event, for ends to audit, or for an ended subscription.
SELECT subscription_id, account::text
FROM unnest(%(customer_ids)s::text[], %(subscription_ids)s::text[]) AS t (customer_id, subscription_id),
LATERAL (
    SELECT %(in_full)s OR count(*) > 0 OR EXISTS (
        SELECT FROM {schema}.next_ends WHERE organization_id
            = (SELECT id FROM {schema}.organizations WHERE stripe_customer_id = t.customer_id)
    ) AS in_full
    FROM {schema}.subscriptions
    WHERE customer_id = t.customer_id AND stripe_status IN ('canceled', 'incomplete_expired')
) AS customer, {schema}.read_account(customer_id, subscription_id, in_full) AS account

-- name: lock
SELECT {schema}.begin_writing(), {schema}.lock_account(%(customer_id)s, %(event_id)s) AS is_locked

-- name: lock_linked_row
SELECT FROM {schema}.plan_entitlements
WHERE organization_id = (SELECT id FROM {schema}.organizations WHERE stripe_customer_id = %(customer_id)s)
FOR NO KEY UPDATE

-- name: commit
SELECT {schema}.commit_change(
    %(customer_id)s, %(event_id)s, %(row_version)s, %(revisions)s::bigint[], %(audit_id)s,
    %(organization_id)s, %(record)s, %(row)s, %(event)s
)

-- name: write
SELECT {schema}.write_change(%(organization_id)s, %(record)s, %(row)s, %(event)s)

-- name: lock_row
SELECT FROM {schema}.plan_entitlements WHERE organization_id = %(organization_id)s FOR NO KEY UPDATE

-- name: of_organization
SELECT {schema}.read_organization(%(organization_id)s)::text

-- name: save_row
SELECT {schema}.save_row(%(organization_id)s, %(event_time)s, %(change)s)

-- name: append_audit
SELECT {schema}.append_audit(%(organization_id)s, %(audit)s)

-- name: before_fetch
SELECT EXISTS (SELECT FROM {schema}.processed_events WHERE id = %(event_id)s) AS processed,
       (SELECT id FROM {schema}.organizations WHERE stripe_customer_id = coalesce(
           %(customer_id)s,
           (SELECT customer_id FROM {schema}.subscriptions WHERE id = %(subscription_id)s)
       )) AS organization_id,
       (SELECT revision FROM {schema}.subscriptions WHERE id = %(subscription_id)s) AS revision

-- name: audit_tail
-- With `=`, the planner may walk the whole log backwards if a few organizations fill most of it.
SELECT id, action, actor_user_id, subject_type, subject_id, event_id, payload,
       {schema}.iso_microseconds(created_at) AS created_at
FROM {schema}.audit_logs WHERE organization_id BETWEEN %(id)s AND %(id)s
ORDER BY organization_id DESC, id DESC LIMIT %(limit)s
