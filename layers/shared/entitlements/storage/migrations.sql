-- name: lock
-- One runner at a time; the others wait, then find nothing to do.
SELECT pg_advisory_xact_lock(hashtextextended('schema_migrations', 0))

-- name: has_schema
SELECT to_regnamespace('{schema}') IS NOT NULL

-- name: create_schema
CREATE SCHEMA {schema}

-- name: use_schema
-- The migrations and roles.sql name no schema.
SET LOCAL search_path = {schema}, pg_temp

-- name: other_owner
-- The owner of our tables, if that is another role which we may act as.
SELECT relowner::regrole::text FROM pg_class
WHERE oid = to_regclass('{schema}.entitlement_answers')
  AND pg_get_userbyid(relowner) <> current_user AND pg_has_role(relowner, 'USAGE')

-- name: ledger_columns
SELECT attname FROM pg_attribute WHERE attrelid = to_regclass('{schema}.schema_migrations')

-- name: data_elsewhere
-- An early 0.1.0 followed the search path, and so could put its tables in any schema.
SELECT relnamespace::regnamespace::text FROM pg_class
WHERE oid = to_regclass('entitlement_answers') AND relnamespace <> to_regnamespace('public')
  AND to_regclass(relnamespace::regnamespace || '.managed_roles') IS NULL

-- name: objects
-- The schema and all in it that we own, as REVOKE names them, with the other roles that have rights.
SELECT kind || ' ' || name AS object, ARRAY(
    SELECT DISTINCT CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
    FROM aclexplode(acl) WHERE grantee <> owner
) AS grantees
FROM (
    SELECT 'SCHEMA', oid::regnamespace::text, nspacl, nspowner FROM pg_namespace
    WHERE oid = to_regnamespace('{schema}')
    UNION ALL
    SELECT CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, oid::regclass::text, relacl, relowner
    FROM pg_class WHERE relnamespace = to_regnamespace('{schema}') AND relkind IN ('r', 'v', 'S')
    UNION ALL
    SELECT 'FUNCTION', oid::regprocedure::text, coalesce(proacl, acldefault('f', proowner)), proowner
    FROM pg_proc WHERE pronamespace = to_regnamespace('{schema}')
) AS objects (kind, name, acl, owner)
WHERE pg_has_role(owner, 'USAGE')

-- name: other_writers
-- No role of ours may do these things.
SELECT DISTINCT CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
FROM pg_class, aclexplode(relacl)
WHERE grantee <> relowner AND privilege_type IN ('DELETE', 'TRUNCATE')
  AND oid IN (to_regclass('{schema}.audit_logs'), to_regclass('{schema}.plan_entitlements'))
ORDER BY role

-- name: owning_stack
SELECT name FROM {schema}.owning_stack

-- name: claim_for_stack
INSERT INTO {schema}.owning_stack (name) VALUES (%(name)s) ON CONFLICT DO NOTHING

-- name: release_from_stack
DELETE FROM {schema}.owning_stack WHERE name = %(name)s

-- name: create_ledger
CREATE TABLE IF NOT EXISTS {schema}.schema_migrations (
    name       text PRIMARY KEY,
    checksum   text NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT now()
)

-- name: limit_lock_waits
-- A change of schema that waits for a lock makes every other statement queue behind it.
SET LOCAL lock_timeout = '5s'

-- name: applied
SELECT name, checksum FROM {schema}.schema_migrations

-- name: record
INSERT INTO {schema}.schema_migrations (name, checksum) VALUES (%(name)s, %(checksum)s)

-- name: subscribed_plans
SELECT DISTINCT plan FROM {schema}.subscriptions WHERE plan = ANY (%(names)s) ORDER BY plan
