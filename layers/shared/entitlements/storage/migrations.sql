-- name: lock
-- One runner at a time; the others wait, then find nothing to do.
SELECT pg_advisory_xact_lock(hashtextextended('schema_migrations', 0))

-- name: create_ledger
CREATE TABLE IF NOT EXISTS schema_migrations (
    name       text PRIMARY KEY,
    checksum   text NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT now()
)

-- name: limit_lock_waits
-- A change of schema that waits for a lock makes every other statement queue behind it.
SET LOCAL lock_timeout = '5s'

-- name: has_ledger
SELECT to_regclass('schema_migrations') IS NOT NULL

-- name: applied
SELECT name, checksum FROM schema_migrations

-- name: record
INSERT INTO schema_migrations (name, checksum) VALUES (%(name)s, %(checksum)s)

-- name: plans
SELECT name FROM plans

-- name: add_plans
INSERT INTO plans SELECT unnest(%(names)s::text[]) ON CONFLICT DO NOTHING

-- name: plans_in_use
SELECT name FROM plans
WHERE name = ANY (%(names)s)
  AND (EXISTS (SELECT FROM plan_entitlements WHERE plan = name)
       OR EXISTS (SELECT FROM subscriptions WHERE plan = name)
       OR EXISTS (SELECT FROM grants WHERE plan = name AND coalesce(expires_at > now(), true)))
ORDER BY name

-- name: remove_plans
DELETE FROM plans WHERE name = ANY (%(names)s)
