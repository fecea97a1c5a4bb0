-- name: lock
SELECT limit_waits(), take_lock('organization', %(id)s)

-- name: lock_customer
SELECT take_lock('customer', %(id)s)

-- name: links
SELECT id, stripe_customer_id FROM organizations
WHERE id = ANY (%(ids)s) OR stripe_customer_id = ANY (%(customer_ids)s)

-- name: create
INSERT INTO organizations (id) VALUES (%(id)s) ON CONFLICT DO NOTHING

-- name: link
UPDATE organizations SET stripe_customer_id = %(customer_id)s
WHERE id = %(id)s AND stripe_customer_id IS DISTINCT FROM %(customer_id)s

-- name: pending_links
SELECT organization_id FROM pending_links LIMIT %(limit)s

-- name: settle_link
DELETE FROM pending_links WHERE organization_id = %(id)s RETURNING true

-- name: delete
-- Its row and its grants go by cascade.
WITH gone AS (DELETE FROM organizations WHERE id = %(id)s RETURNING stripe_customer_id),
     failures AS (DELETE FROM failed_events WHERE customer_id IN (TABLE gone))
DELETE FROM subscriptions WHERE customer_id IN (TABLE gone)
