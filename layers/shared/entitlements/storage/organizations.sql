-- name: lock
SELECT {schema}.begin_writing(), {schema}.take_lock('organization', %(id)s)

-- name: lock_link
-- Plain SQL takes none of our locks. This makes a change of the link wait for us, or us for it.
SELECT stripe_customer_id FROM {schema}.organizations WHERE id = %(id)s FOR NO KEY UPDATE

-- name: lock_customer
SELECT {schema}.take_lock('customer', %(id)s)

-- name: is_free
-- It tries the locks that `take_lock` would wait for, and lets go of them again.
SELECT pg_try_advisory_xact_lock(hashtextextended('organization:' || id, 0))
       AND pg_try_advisory_xact_lock(hashtextextended('customer:' || stripe_customer_id, 0)) IS NOT FALSE
FROM {schema}.organizations JOIN {schema}.plan_entitlements ON organization_id = id
WHERE id = %(id)s FOR NO KEY UPDATE SKIP LOCKED

-- name: links
SELECT id, stripe_customer_id FROM {schema}.organizations
WHERE id IN (SELECT json_array_elements_text(%(ids)s))
UNION
SELECT id, stripe_customer_id FROM {schema}.organizations
WHERE stripe_customer_id IN (SELECT json_array_elements_text(%(customer_ids)s))

-- name: paying_twice
SELECT organization_id, array_agg(plan || ' (' || (purchase ->> 'subscription_id') || ')') AS plans
FROM (SELECT organization_id, paid_for FROM {schema}.plan_entitlements WHERE paid_for IS NOT NULL) e,
     jsonb_array_elements(paid_for) AS purchase, jsonb_object_keys(purchase -> 'plans') AS plan
WHERE (purchase -> 'is_active')::boolean AND plan <> 'free'
GROUP BY organization_id HAVING count(*) > 1
ORDER BY organization_id LIMIT 100

-- name: create
INSERT INTO {schema}.organizations (id) VALUES (%(id)s) ON CONFLICT DO NOTHING

-- name: link
UPDATE {schema}.organizations SET stripe_customer_id = %(customer_id)s
WHERE id = %(id)s AND stripe_customer_id IS DISTINCT FROM %(customer_id)s

-- name: lock_customers
-- The locks are taken in the same order as in `lock`. An import soon outgrows the planner's
-- statistics, which would have it read the whole table for each row, so it is told to use the
-- indexes.
SELECT {schema}.begin_writing(), {schema}.prefer_indexes(),
       count({schema}.take_lock('customer', id))
FROM (
    SELECT id FROM json_array_elements_text(%(customer_ids)s) AS id ORDER BY id COLLATE "C"
) AS customers

-- name: create_many
INSERT INTO {schema}.organizations (id, stripe_customer_id)
SELECT json_array_elements_text(%(ids)s), json_array_elements_text(%(customer_ids)s)
ON CONFLICT DO NOTHING

-- name: link_many
-- Skip an organization that is locked. Whoever holds that lock may be waiting for a customer's
-- lock, which we hold, so waiting could deadlock.
WITH wanted AS (
    SELECT json_array_elements_text(%(ids)s) AS id,
           json_array_elements_text(%(customer_ids)s) AS customer_id
), unlinked AS MATERIALIZED (
    SELECT id FROM {schema}.organizations
    WHERE id = ANY (ARRAY(SELECT id FROM wanted WHERE customer_id IS NOT NULL))
      AND stripe_customer_id IS NULL
    FOR UPDATE SKIP LOCKED
)
UPDATE {schema}.organizations o SET stripe_customer_id = customer_id
FROM wanted JOIN unlinked USING (id)
WHERE o.id = wanted.id
  AND NOT EXISTS (SELECT FROM {schema}.organizations WHERE stripe_customer_id = customer_id)

-- name: links_to_follow
-- A new organization's row is right as it is, unless its customer has subscriptions or purchases.
-- Subqueries look up one row each. A join would depend on statistics that are out of date.
WITH linked AS MATERIALIZED (
    SELECT o.id, (
        SELECT count(*) > 0 FROM {schema}.subscriptions WHERE customer_id = wanted.customer_id
    ) OR (
        SELECT count(*) > 0 FROM {schema}.pending_purchases WHERE organization_id = o.id
    ) OR (
        SELECT (subscription_id, status, paid_for) IS DISTINCT FROM (NULL, 'active', NULL)
        FROM {schema}.plan_entitlements WHERE organization_id = o.id
    ) AS must_follow
    FROM (
        SELECT json_array_elements_text(%(ids)s) AS id,
               json_array_elements_text(%(customer_ids)s) AS customer_id
    ) AS wanted, LATERAL (
        SELECT id FROM {schema}.organizations
        WHERE id = wanted.id AND stripe_customer_id = wanted.customer_id
        FOR NO KEY UPDATE SKIP LOCKED
    ) AS o
), done AS (
    DELETE FROM {schema}.pending_links
    WHERE organization_id = ANY (ARRAY(SELECT id FROM linked WHERE NOT must_follow))
)
SELECT organization_id AS id FROM {schema}.pending_links
WHERE organization_id = ANY (ARRAY(SELECT id FROM linked WHERE must_follow))

-- name: page
SELECT organization_id FROM {schema}.plan_entitlements
WHERE organization_id > %(after)s
  AND (%(plans)s::text[] IS NULL OR plan = ANY (%(plans)s))
  AND (%(status)s::text IS NULL OR status = %(status)s)
ORDER BY organization_id LIMIT %(limit)s

-- name: pending_links
-- An organization that is being changed again is left for the next sweep.
SELECT id FROM {schema}.pending_links JOIN {schema}.organizations ON id = organization_id
WHERE id > %(after)s ORDER BY id LIMIT 100
FOR NO KEY UPDATE OF organizations SKIP LOCKED

-- name: to_refresh
SELECT organization_id AS id FROM {schema}.plan_entitlements
WHERE needs_refresh AND organization_id > %(after)s ORDER BY organization_id LIMIT 100

-- name: suspect_rows
-- One page of the organizations, and those on it whose row is missing, shows a plan that its
-- subscription does not have, or shows anything but free without a subscription.
WITH page AS (
    SELECT id, stripe_customer_id FROM {schema}.organizations
    WHERE id > %(after)s ORDER BY id LIMIT %(limit)s
)
SELECT (SELECT count(*) FROM page) AS count, (SELECT max(id) FROM page) AS last, ARRAY(
    SELECT page.id FROM page
    LEFT JOIN {schema}.plan_entitlements e ON e.organization_id = page.id
    CROSS JOIN LATERAL (
        SELECT bool_or(id = e.subscription_id AND plan = e.plan) AS shows_its_plan,
               bool_or(stripe_status IN ('canceled', 'incomplete_expired') AND NOT is_planless)
                   AS any_ended
        FROM {schema}.subscriptions WHERE customer_id = page.stripe_customer_id
    ) s
    WHERE s.shows_its_plan IS NOT TRUE
      AND (e.plan, e.status, e.subscription_id, e.current_period_end, e.cancel_at_period_end,
           e.cancel_at, e.seats)
          IS DISTINCT FROM
          ('free', CASE WHEN s.any_ended THEN 'canceled' ELSE 'active' END, NULL, NULL, false, NULL, 1)
    ORDER BY page.id
) AS suspects

-- name: take_link_change
DELETE FROM {schema}.pending_links WHERE organization_id = %(id)s RETURNING true

-- name: delete
-- The organization's row and adjustments are deleted by cascade. Its failed events are deleted
-- because they hold personal data. So the subscriptions are marked as unconfirmed, and the sweep
-- fetches what those events would have changed.
WITH gone AS (
    DELETE FROM {schema}.organizations WHERE id = %(id)s RETURNING stripe_customer_id
), failures AS (
    DELETE FROM {schema}.failed_events WHERE customer_id IN (TABLE gone) RETURNING customer_id
), marked AS (
    UPDATE {schema}.subscriptions SET unconfirmed_since = coalesce(unconfirmed_since, now())
    WHERE customer_id IN (TABLE failures) AND NOT %(with_subscriptions)s
      AND stripe_status NOT IN ('canceled', 'incomplete_expired')
), given AS (
    DELETE FROM {schema}.credits WHERE organization_id = %(id)s AND session_id IS NULL
), payments AS (
    DELETE FROM {schema}.failed_payments WHERE customer_id IN (TABLE gone) AND %(with_subscriptions)s
)
DELETE FROM {schema}.subscriptions WHERE customer_id IN (TABLE gone) AND %(with_subscriptions)s
