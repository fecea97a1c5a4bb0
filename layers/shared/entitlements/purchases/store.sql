-- name: any
SELECT EXISTS (SELECT FROM {schema}.purchases)

-- name: is_processed
SELECT EXISTS (SELECT FROM {schema}.processed_events WHERE id = %(event_id)s)

-- name: revision
SELECT coalesce(max(revision), 0) FROM {schema}.purchases WHERE session_id = %(session_id)s

-- name: select
-- Each of the next five queries is appended to this.
SELECT session_id, price_id, customer_id, organization_id, name, quantity, plan, credits,
       expires_after_days, status, date_part('epoch', paid_at)::bigint AS paid_at, payment_intent,
       currency, amount, amount_refunded
FROM {schema}.purchases

-- name: of_session
WHERE session_id = %(session_id)s ORDER BY price_id COLLATE "C"

-- name: of_organization
WHERE organization_id = %(organization_id)s
ORDER BY plan IS NULL, purchases.paid_at DESC, session_id, price_id LIMIT %(limit)s

-- name: plans_of_customer
WHERE customer_id = %(customer_id)s AND plan IS NOT NULL

-- name: to_move
-- The purchases that the organization loses come first.
WHERE (organization_id = %(organization_id)s AND customer_id IS DISTINCT FROM %(customer_id)s)
   OR (organization_id IS NULL AND customer_id = %(customer_id)s)
ORDER BY organization_id NULLS LAST, purchases.paid_at, session_id, price_id

-- name: ownerless
WHERE organization_id IS NULL AND status = 'paid' AND (plan IS NOT NULL OR credits <> '{}')
ORDER BY purchases.paid_at DESC LIMIT %(limit)s

-- name: any_counts
SELECT EXISTS (
    SELECT FROM {schema}.purchases
    WHERE customer_id = %(customer_id)s AND status IN ('paid', 'pending')
      AND (plan IS NOT NULL OR credits <> '{}')
)

-- name: lock_customer
SELECT {schema}.begin_writing(), {schema}.lock_account(%(customer_id)s, %(event_id)s) AS is_locked

-- name: lock_rows
-- The customer's organization and the session's differ while a link that was changed in plain SQL
-- waits for the sweep.
SELECT FROM {schema}.plan_entitlements WHERE organization_id = ANY (ARRAY(
    SELECT id FROM {schema}.organizations WHERE stripe_customer_id = %(customer_id)s
    UNION ALL
    SELECT organization_id FROM {schema}.purchases WHERE session_id = %(session_id)s
)) ORDER BY organization_id FOR NO KEY UPDATE

-- name: lock_credits
-- Lock them in the same order as `consume` and `refund`, to avoid a deadlock.
SELECT FROM {schema}.credits WHERE session_id = ANY (%(session_ids)s)
ORDER BY expires_at, created_at, id FOR NO KEY UPDATE

-- name: save
-- A pack's credits are inserted once. Later saves only switch them on or off, and keep `spent`.
WITH saved AS (
    INSERT INTO {schema}.purchases VALUES (
        %(session_id)s, %(price_id)s, %(customer_id)s, %(organization_id)s, %(name)s, %(quantity)s,
        %(plan)s, %(credits)s, %(expires_after_days)s, %(status)s, pg_catalog.to_timestamp(%(paid_at)s),
        %(payment_intent)s, %(currency)s, %(amount)s, %(amount_refunded)s, %(revision)s
    )
    ON CONFLICT (session_id, price_id) DO UPDATE SET
        name = excluded.name, plan = excluded.plan, credits = excluded.credits,
        expires_after_days = excluded.expires_after_days, status = excluded.status,
        paid_at = excluded.paid_at, payment_intent = excluded.payment_intent,
        amount_refunded = excluded.amount_refunded, revision = excluded.revision
    RETURNING *
), made AS (
    INSERT INTO {schema}.credits (organization_id, name, amount, created_at, expires_at, session_id, price_id)
    SELECT organization_id, key, value::bigint, paid_at,
           coalesce(paid_at + expires_after_days * interval '24 hours', 'infinity'), session_id, price_id
    FROM saved, jsonb_each(credits) WHERE status = 'paid'
    ON CONFLICT DO NOTHING
)
UPDATE {schema}.credits SET is_paid_for = %(status)s = 'paid'
WHERE session_id = %(session_id)s AND price_id = %(price_id)s
RETURNING name, spent

-- name: move
WITH moved AS (
    UPDATE {schema}.purchases SET organization_id = %(organization_id)s
    WHERE session_id = %(session_id)s AND price_id = %(price_id)s
)
UPDATE {schema}.credits SET organization_id = %(organization_id)s
WHERE session_id = %(session_id)s AND price_id = %(price_id)s
RETURNING name, spent

-- name: end_move
-- The move stays pending while another organization still has some of the customer's purchases.
DELETE FROM {schema}.pending_purchases
WHERE organization_id = %(organization_id)s AND NOT EXISTS (
    SELECT FROM {schema}.purchases
    WHERE customer_id = %(customer_id)s AND organization_id <> %(organization_id)s
)

-- name: moving
SELECT organization_id FROM {schema}.pending_purchases ORDER BY organization_id LIMIT 10000

-- name: pending
SELECT DISTINCT session_id FROM {schema}.purchases
WHERE status = 'pending' AND session_id > %(after)s ORDER BY session_id LIMIT %(limit)s

-- name: checked_until
SELECT date_part('epoch', until)::bigint FROM {schema}.purchases_checked WHERE catalog = %(catalog)s

-- name: note_checked
INSERT INTO {schema}.purchases_checked (until, catalog)
VALUES (pg_catalog.to_timestamp(%(until)s), %(catalog)s)
ON CONFLICT (singleton) DO UPDATE SET until = excluded.until, catalog = excluded.catalog

-- name: owners_who_subscribe
SELECT organization_id, array_agg(DISTINCT p.plan) AS owned_plans, e.plan, subscription_id
FROM {schema}.purchases p JOIN {schema}.plan_entitlements e USING (organization_id)
WHERE p.plan IS NOT NULL AND p.status = 'paid' AND subscription_id IS NOT NULL
  AND e.status IN ('trialing', 'active', 'past_due') AND cancel_at IS NULL AND NOT cancel_at_period_end
GROUP BY organization_id, e.plan, subscription_id ORDER BY organization_id
