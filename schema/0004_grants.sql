-- Complimentary access, and the view that lays it beside the row for reading.

CREATE TABLE grants (
    organization_id text NOT NULL REFERENCES organizations ON DELETE CASCADE,
    plan            text NOT NULL REFERENCES plans ON DELETE CASCADE,
    expires_at      timestamptz,
    reason          text NOT NULL CHECK (reason <> ''),
    actor           text NOT NULL CHECK (actor <> ''),
    granted_at      timestamptz NOT NULL DEFAULT now(),

    PRIMARY KEY (organization_id, plan)
);
COMMENT ON TABLE grants IS
    'Never copied into plan_entitlements, so no webhook can undo one and expiry needs no job.';
COMMENT ON COLUMN grants.expires_at IS 'Null for a grant that runs until it is revoked.';

CREATE VIEW entitlement_answers AS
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
    ) AS granted_plans
FROM plan_entitlements e;
COMMENT ON VIEW entitlement_answers IS 'The row in the form that callers get, with running grants.';
