-- The tables that other services may read: organizations, their one row each, and its history.

CREATE TABLE plans (
    name text PRIMARY KEY
);
COMMENT ON TABLE plans IS 'The names in the catalog. `migrate` keeps them in line with it.';
INSERT INTO plans VALUES ('free');

CREATE TABLE organizations (
    id                 text PRIMARY KEY CHECK (length(id) BETWEEN 1 AND 255),
    stripe_customer_id text UNIQUE CHECK (length(stripe_customer_id) BETWEEN 1 AND 255)
);
COMMENT ON COLUMN organizations.stripe_customer_id IS
    'The only way from an event to an organization. Metadata is never trusted.';

CREATE TABLE plan_entitlements (
    organization_id      text PRIMARY KEY REFERENCES organizations ON DELETE CASCADE,
    plan                 text NOT NULL DEFAULT 'free' REFERENCES plans,
    status               text NOT NULL DEFAULT 'active',
    subscription_id      text,
    current_period_end   timestamptz,
    cancel_at_period_end boolean NOT NULL DEFAULT false,
    cancel_at            timestamptz,
    seats                integer NOT NULL DEFAULT 1,
    last_event_at        timestamptz,
    updated_at           timestamptz NOT NULL DEFAULT now(),

    CONSTRAINT status_is_known
        CHECK (status IN ('trialing', 'active', 'past_due', 'canceled', 'incomplete')),
    CONSTRAINT seats_are_not_negative CHECK (seats >= 0)
);
COMMENT ON TABLE plan_entitlements IS
    'One row per organization, derived from its customer''s subscriptions and nothing else.';
COMMENT ON COLUMN plan_entitlements.last_event_at IS
    'Stripe''s time of the newest state taken into account. It never goes back.';
COMMENT ON COLUMN plan_entitlements.updated_at IS
    'Our time of the last change to a column from plan to seats.';

-- No foreign key: the history outlives the organization.
CREATE TABLE audit_logs (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL,
    actor_user_id   text,
    action          text NOT NULL,
    subject_type    text NOT NULL,
    subject_id      text NOT NULL,
    event_id        text,
    payload         jsonb NOT NULL,
    created_at      timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX audit_logs_by_organization ON audit_logs (organization_id, id);
COMMENT ON TABLE audit_logs IS 'Append-only. Written in the transaction of the change itself.';
COMMENT ON COLUMN audit_logs.actor_user_id IS 'Null when the change came from Stripe.';
COMMENT ON COLUMN audit_logs.payload IS 'plan, status, cause, before and after.';

CREATE TABLE pending_links (
    organization_id text PRIMARY KEY REFERENCES organizations ON DELETE CASCADE
);
COMMENT ON TABLE pending_links IS
    'Organizations whose customer changed since their row was derived. `register` settles its own '
    'at once; the sweep settles those changed in plain SQL.';

-- Runs as the owner, so a role that may only insert organizations still gets a complete one.
-- For that reason it names its tables' schema, and trusts no search path.
CREATE FUNCTION follow_organization() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        EXECUTE format('INSERT INTO %I.plan_entitlements (organization_id) VALUES ($1)',
                       TG_TABLE_SCHEMA) USING NEW.id;
    END IF;
    IF NEW.stripe_customer_id IS DISTINCT FROM OLD.stripe_customer_id THEN
        EXECUTE format('INSERT INTO %I.pending_links VALUES ($1) ON CONFLICT DO NOTHING',
                       TG_TABLE_SCHEMA) USING NEW.id;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER follow_organization AFTER INSERT OR UPDATE OF stripe_customer_id ON organizations
    FOR EACH ROW EXECUTE FUNCTION follow_organization();

-- ISO 8601 in UTC, whatever the session's time zone.
CREATE FUNCTION iso_seconds(timestamptz) RETURNS text LANGUAGE sql STABLE
RETURN to_char($1 AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"');

CREATE FUNCTION iso_microseconds(timestamptz) RETURNS text LANGUAGE sql STABLE
RETURN to_char($1 AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"');
