-- For the optional billing function. The tables stay empty without it.

CREATE TABLE customer_attempts (
    organization_id text PRIMARY KEY REFERENCES organizations ON DELETE CASCADE,
    key             uuid NOT NULL DEFAULT gen_random_uuid(),
    started_at      timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE customer_attempts IS
    'Stripe customers that are being created. All callers use the same idempotency key, so they '
    'get the same customer. The row is deleted when the customer is linked.';

CREATE TABLE sync_limits (
    organization_id text UNIQUE NULLS NOT DISTINCT REFERENCES organizations ON DELETE CASCADE,
    full_at         timestamptz NOT NULL
);
COMMENT ON TABLE sync_limits IS
    'Token buckets that limit how often `sync` asks Stripe. The row without an organization is the '
    'bucket that all share.';
COMMENT ON COLUMN sync_limits.full_at IS
    'When the bucket will be full again. Taking a token moves this later.';

-- It runs as the owner, so that its caller needs no right to read the audit log.
CREATE FUNCTION has_had_a_trial(p_organization_id text) RETURNS boolean
LANGUAGE sql STABLE SECURITY DEFINER
RETURN EXISTS (
    SELECT FROM audit_logs
    WHERE organization_id = p_organization_id AND payload ->> 'status' = 'trialing'
);
