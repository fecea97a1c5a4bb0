-- What an answer needs besides the row: add-ons, clocks, overrides and holds.

ALTER TABLE plan_entitlements
    ADD COLUMN paid_for      jsonb,
    ADD COLUMN needs_refresh boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN plan_entitlements.paid_for IS
    'Private. What each running subscription pays for, as entitlements.core.resolution.Purchase. '
    'Null when the row says it all.';
COMMENT ON COLUMN plan_entitlements.needs_refresh IS
    'Private. The row was written by a release that knows no paid_for. The sweep derives it again.';
CREATE INDEX plan_entitlements_to_watch ON plan_entitlements (organization_id)
    WHERE needs_refresh OR paid_for IS NOT NULL;

UPDATE plan_entitlements SET needs_refresh = true WHERE organization_id IN (
    SELECT o.id FROM organizations o JOIN subscriptions s ON s.customer_id = o.stripe_customer_id
    WHERE s.stripe_status NOT IN ('canceled', 'incomplete_expired')
);

ALTER TABLE subscriptions
    ADD COLUMN other_matches jsonb NOT NULL DEFAULT '{}',
    ADD COLUMN is_planless   boolean NOT NULL DEFAULT false,
    ADD COLUMN clocks        jsonb;
COMMENT ON COLUMN subscriptions.other_matches IS
    'What its prices other than price_id matched in the catalog. They keep that, as it keeps its plan.';
COMMENT ON COLUMN subscriptions.is_planless IS
    'It has only add-ons and ignored items, so neither it nor its end shows in the row.';
COMMENT ON COLUMN subscriptions.clocks IS
    'What is known about when it became past due or was paused. Null if only its sightings tell.';

-- Grants stay in their own table, which the first release reads and writes.
CREATE TABLE overrides (
    organization_id text NOT NULL REFERENCES organizations ON DELETE CASCADE,
    kind            text NOT NULL CHECK (kind IN ('feature', 'limit', 'hold')),
    name            text NOT NULL,
    value           jsonb,
    expires_at      timestamptz,
    reason          text NOT NULL CHECK (reason <> ''),
    actor           text NOT NULL CHECK (actor <> ''),
    created_at      timestamptz NOT NULL DEFAULT now(),

    PRIMARY KEY (organization_id, kind, name),
    CONSTRAINT only_a_hold_has_no_name_and_no_value
        CHECK ((kind = 'hold') = (name = '') AND (kind = 'hold') = (value IS NULL))
);
COMMENT ON TABLE overrides IS 'Overrides of one feature or limit, and holds, which override all.';

CREATE VIEW adjustments AS
SELECT organization_id, 'grant' AS kind, plan AS name, NULL::jsonb AS value, expires_at, reason,
       actor, granted_at AS created_at
FROM grants
UNION ALL
SELECT organization_id, kind, name, value, expires_at, reason, actor, created_at FROM overrides;
COMMENT ON VIEW adjustments IS 'All that operators have said, whether it has expired or not.';

-- The first release reads the columns up to granted_plans.
CREATE OR REPLACE VIEW entitlement_answers AS
SELECT
    organization_id,
    plan,
    status,
    subscription_id,
    iso_seconds(current_period_end) AS current_period_end,
    cancel_at_period_end,
    iso_seconds(cancel_at) AS cancel_at,
    seats,
    iso_seconds(last_event_at) AS last_event_at,
    iso_microseconds(updated_at) AS updated_at,
    (
        SELECT array_agg(g.plan) FROM grants g
        WHERE g.organization_id = e.organization_id
          AND (g.expires_at IS NULL OR g.expires_at > now())
    ) AS granted_plans,
    (SELECT stripe_customer_id FROM organizations WHERE id = e.organization_id) AS stripe_customer_id,
    paid_for,
    nullif(ARRAY(
        SELECT jsonb_build_array(kind, name, value, extract(epoch FROM expires_at))
        FROM adjustments a WHERE a.organization_id = e.organization_id
    ), '{}') AS adjustments
FROM plan_entitlements e;
COMMENT ON VIEW entitlement_answers IS 'The row in the form that callers get, and all that resolve needs.';

-- Writes an entitlements.core.changes.RowChange. Returns the id of its audit row, if it has one.
-- updated_at moves only with the columns from plan to seats.
CREATE FUNCTION save_row(p_organization_id text, p_event_time bigint, p_change jsonb)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    event_at constant timestamptz := to_timestamp(p_event_time);
    paid     constant jsonb := nullif(p_change -> 'paid_for', 'null');
    audit    constant jsonb := nullif(p_change -> 'audit', 'null');
    after    constant jsonb := audit -> 'payload' -> 'after';
    audit_id bigint;
BEGIN
    IF after <> audit -> 'payload' -> 'before' THEN
        UPDATE plan_entitlements SET
            plan = after ->> 'plan',
            status = after ->> 'status',
            subscription_id = after ->> 'subscription_id',
            current_period_end = (after ->> 'current_period_end')::timestamptz,
            cancel_at_period_end = (after -> 'cancel_at_period_end')::boolean,
            cancel_at = (after ->> 'cancel_at')::timestamptz,
            seats = (after -> 'seats')::integer,
            last_event_at = greatest(last_event_at, event_at),
            updated_at = clock_timestamp(),
            paid_for = paid,
            needs_refresh = false
        WHERE organization_id = p_organization_id;
    ELSE
        UPDATE plan_entitlements SET
            last_event_at = greatest(last_event_at, event_at), paid_for = paid, needs_refresh = false
        WHERE organization_id = p_organization_id
          AND (coalesce(last_event_at, '-infinity') < event_at
               OR paid_for IS DISTINCT FROM paid OR needs_refresh);
    END IF;
    IF audit IS NOT NULL THEN
        audit_id := append_audit(p_organization_id, audit);
    END IF;
    RETURN audit_id;
END $$;

-- Only the first release calls this, during a deploy or after a rollback. It knows no paid_for, so
-- the answer goes by the row alone until the sweep has derived it again. It runs as the owner,
-- because that release's roles have no right to the new function and columns.
CREATE OR REPLACE FUNCTION save_entitlement(p_organization_id text, p_event_time bigint, p_audit jsonb)
RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    audit_id constant bigint
        := save_row(p_organization_id, p_event_time, jsonb_build_object('audit', p_audit));
BEGIN
    UPDATE plan_entitlements SET needs_refresh = true WHERE organization_id = p_organization_id;
    RETURN audit_id;
END $$;
