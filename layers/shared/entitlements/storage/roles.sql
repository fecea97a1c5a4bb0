-- What each function's database role may do. The role is given as a quoted identifier.
-- No role may update, delete or truncate audit_logs.

-- name: exists
SELECT true FROM pg_roles WHERE rolname = %(name)s

-- name: create
CREATE ROLE {role}

-- name: reset
-- The limits are on the role because RDS Proxy refuses them at connect and pins on SET.
ALTER ROLE {role} LOGIN PASSWORD {verifier};
ALTER ROLE {role} SET statement_timeout = '5s';
ALTER ROLE {role} SET lock_timeout = '3s';
ALTER ROLE {role} SET idle_in_transaction_session_timeout = '10s';
REVOKE ALL ON ALL TABLES IN SCHEMA public FROM {role};
REVOKE ALL ON ALL SEQUENCES IN SCHEMA public FROM {role};

-- name: to_read
GRANT SELECT ON entitlement_answers TO {role};

-- name: to_change_rows
GRANT SELECT ON organizations, subscriptions, grants TO {role};
GRANT SELECT, UPDATE ON plan_entitlements TO {role};
GRANT INSERT, SELECT (id) ON audit_logs TO {role};
GRANT INSERT ON outbox TO {role};

-- name: to_handle_events
GRANT INSERT, UPDATE ON subscriptions TO {role};
GRANT USAGE ON subscription_revisions TO {role};
GRANT SELECT, INSERT ON processed_events TO {role};
GRANT SELECT, INSERT, UPDATE, DELETE ON failed_events TO {role};

-- name: to_register
GRANT INSERT, UPDATE (stripe_customer_id) ON organizations TO {role};
GRANT SELECT, DELETE ON pending_links TO {role};

-- name: to_operate
GRANT SELECT ON audit_logs, plans, schema_migrations, subscription_revisions TO {role};
GRANT DELETE ON organizations, subscriptions, processed_events TO {role};
GRANT SELECT, INSERT, UPDATE, DELETE ON grants, reconcile_run TO {role};
GRANT SELECT, DELETE ON outbox TO {role};
