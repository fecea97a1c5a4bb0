-- What each function's database role may do. `{role}` is filled in as a quoted identifier.
-- No role may update, delete or truncate audit_logs.
--
-- Each deploy revokes a role's rights and grants these, in one transaction. A rollback to a release
-- with fewer migrations revokes nothing. Earlier releases run with these rights during a deploy.

-- name: server
SELECT rolcreaterole OR rolsuper AS may_create_roles,
       to_regrole('neon_superuser') IS NOT NULL AS is_neon
FROM pg_roles WHERE rolname = current_user

-- name: exists
SELECT true FROM pg_roles WHERE rolname = %(name)s

-- name: managed
SELECT name, purpose FROM managed_roles WHERE to_regrole(quote_ident(name)) IS NOT NULL

-- name: record
INSERT INTO managed_roles (name, purpose, reset_for) VALUES (%(name)s, %(purpose)s, %(release)s)
ON CONFLICT (name) DO UPDATE SET
    purpose = excluded.purpose, reset_for = greatest(managed_roles.reset_for, excluded.reset_for)

-- name: forget
DELETE FROM managed_roles WHERE name = %(name)s

-- name: create
CREATE ROLE {role}

-- name: drop
REVOKE CONNECT ON DATABASE {database} FROM {role};
DROP ROLE {role}

-- name: disable
ALTER ROLE {role} NOLOGIN

-- name: set_up
-- The limits are on the role because RDS Proxy refuses them at connect and pins on SET.
ALTER ROLE {role} LOGIN PASSWORD {password} CONNECTION LIMIT {connections};
ALTER ROLE {role} SET statement_timeout = '5s';
ALTER ROLE {role} SET lock_timeout = '3s';
ALTER ROLE {role} SET idle_in_transaction_session_timeout = '10s';
ALTER ROLE {role} SET idle_session_timeout = {idle};
GRANT USAGE ON SCHEMA {schema} TO {role};

-- name: revoke
REVOKE ALL ON {object} FROM {role}

-- name: may_enter
SELECT has_database_privilege(%(name)s, current_database(), 'CONNECT') AS may_connect,
       has_schema_privilege(%(name)s, %(schema)s, 'USAGE') AS may_use_schema

-- name: allow_connect
GRANT CONNECT ON DATABASE {database} TO {role}

-- name: to_query
-- For people and reports, whose queries may take longer than a function's.
ALTER ROLE {role} SET statement_timeout = '60s';
ALTER ROLE {role} SET search_path = {schema};
GRANT SELECT ON organizations, plan_entitlements, audit_logs TO {role};

-- name: database
SELECT current_database()

-- name: no_temporary_tables
REVOKE TEMPORARY ON DATABASE {database} FROM PUBLIC

-- name: to_read
GRANT SELECT ON entitlement_answers TO {role};
GRANT EXECUTE ON FUNCTION iso_seconds, iso_microseconds TO {role};

-- name: to_take_a_census
GRANT SELECT ON subscribed_prices TO {role};

-- name: to_change_rows
GRANT SELECT ON organizations, subscriptions, plan_entitlements TO {role};
GRANT UPDATE (plan, status, subscription_id, current_period_end, cancel_at_period_end, cancel_at,
              seats, last_event_at, updated_at, paid_for, needs_refresh) ON plan_entitlements TO {role};
GRANT INSERT, SELECT (id) ON audit_logs TO {role};
GRANT INSERT ON outbox TO {role};
GRANT SELECT, INSERT, UPDATE, DELETE ON next_ends TO {role};
GRANT EXECUTE ON FUNCTION iso_seconds, limit_waits, take_lock, as_entitlement, as_record, begin_writing,
                          read_context, read_organization, save_row, append_audit TO {role};
GRANT SELECT ON purchases TO {role};
GRANT SELECT (id, name, spent, created_at, expires_at, session_id, price_id) ON credits TO {role};

-- name: to_store_purchases
GRANT INSERT, UPDATE ON purchases TO {role};
GRANT INSERT, UPDATE (is_paid_for) ON credits TO {role};

-- name: for_the_first_release
GRANT SELECT ON grants TO {role};
GRANT EXECUTE ON FUNCTION subscriptions_of, save_entitlement TO {role};

-- name: to_store_subscriptions
-- lock_account also deletes a failed event, if it is given one.
GRANT INSERT, UPDATE ON subscriptions TO {role};
GRANT USAGE ON subscription_revisions TO {role};
GRANT SELECT (id), DELETE ON failed_events TO {role};
GRANT EXECUTE ON FUNCTION read_account, lock_account, save_subscription,
                          write_change, commit_change TO {role};

-- name: to_handle_events
-- It cannot read the bodies of failed events, which hold personal data.
GRANT SELECT (id), INSERT ON processed_events TO {role};
GRANT SELECT (customer_id, error, message, attempts), INSERT,
      UPDATE (customer_id, error, message, attempts, last_failed_at) ON failed_events TO {role};
GRANT INSERT ON failed_payments TO {role};
-- Only an early 0.1.0 calls these two.
GRANT EXECUTE ON FUNCTION open_account, save_change TO {role};

-- name: to_link
GRANT UPDATE (stripe_customer_id) ON organizations TO {role};
GRANT UPDATE (plan, price_id, lookup_key, other_matches, is_planless) ON subscriptions TO {role};
GRANT UPDATE (organization_id) ON purchases, credits TO {role};
GRANT SELECT, DELETE ON pending_links, pending_purchases TO {role};

-- name: to_register
GRANT INSERT ON organizations TO {role};
GRANT EXECUTE ON FUNCTION prefer_indexes TO {role};

-- name: to_operate
GRANT SELECT ON audit_logs, plans, schema_migrations, subscription_revisions, processed_events,
                failed_events, adjustments TO {role};
GRANT DELETE ON organizations, subscriptions, processed_events TO {role};
GRANT SELECT, INSERT, UPDATE, DELETE ON grants, reconcile_run TO {role};
GRANT SELECT, INSERT, DELETE ON overrides, api_keys TO {role};
GRANT SELECT, DELETE ON outbox, failed_payments TO {role};
GRANT SELECT, UPDATE ON last_reconcile TO {role};
GRANT SELECT, INSERT, UPDATE ON purchases_checked TO {role};
GRANT SELECT, INSERT, UPDATE (is_revoked), DELETE ON credits TO {role};

-- name: to_bill
GRANT SELECT, INSERT, UPDATE, DELETE ON customer_attempts, sync_limits, price_cache, quotes,
                                        summaries TO {role};
GRANT SELECT, INSERT, DELETE ON sent_quotes TO {role};
GRANT SELECT ON subscription_revisions TO {role};
GRANT EXECUTE ON FUNCTION has_had_a_trial TO {role};

-- name: to_see_totals
-- It cannot read the keys of claims, which can be personal data.
GRANT SELECT ON claim_sets, billing_anchors, quota_counts TO {role};
GRANT SELECT (set_id, expires_at) ON claims TO {role};
GRANT SELECT (organization_id, name, amount, spent, expires_at, is_open) ON credits TO {role};

-- name: to_see_usage
GRANT SELECT ON billing_anchors, quota_states, quota_counts, quota_counters, quota_keys, claim_sets,
                claims, claim_requests, quota_periods TO {role};
GRANT SELECT (id, organization_id, name, amount, spent, created_at, expires_at, is_open)
    ON credits TO {role};

-- name: to_count_usage
GRANT INSERT, UPDATE ON claim_sets, claims, claim_requests, quota_counters TO {role};
GRANT INSERT, UPDATE (is_refunded) ON quota_keys TO {role};
GRANT UPDATE (spent) ON credits TO {role};
GRANT DELETE ON claims TO {role};
GRANT EXECUTE ON FUNCTION share_organization, open_claim_set, claim, claim_once, release_claim,
                          release_once, set_claims, set_claims_once, consume, consume_in_period,
                          consume_with_credits, refund TO {role};

-- name: to_prune_usage
GRANT UPDATE (size, next_expiry) ON claim_sets TO {role};
GRANT DELETE ON claims, claim_requests, quota_keys, quota_periods TO {role};
GRANT EXECUTE ON FUNCTION open_claim_set TO {role};

-- name: to_check_keys
GRANT SELECT (hash, scopes) ON api_keys TO {role};
