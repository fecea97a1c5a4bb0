-- For the optional usage function. The tables stay empty without it.
--
-- Each call is one function here. It locks the organization's set or counter first, so that
-- checking the limit and taking from it are one step.

-- ---- Claims

CREATE TABLE claim_sets (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES organizations ON DELETE CASCADE,
    name            text NOT NULL,
    size            integer NOT NULL DEFAULT 0 CHECK (size >= 0),
    next_expiry     timestamptz,

    UNIQUE (organization_id, name)
);
CREATE INDEX claim_sets_by_expiry ON claim_sets (next_expiry) WHERE next_expiry IS NOT NULL;
COMMENT ON COLUMN claim_sets.size IS 'Its rows in claims, so that a claim need not count them.';
COMMENT ON COLUMN claim_sets.next_expiry IS 'None of its claims expires before this time.';

CREATE TABLE claims (
    set_id     bigint NOT NULL REFERENCES claim_sets ON DELETE CASCADE,
    key        text COLLATE "C" NOT NULL,
    expires_at timestamptz,
    attempts   jsonb,
    kept_until timestamptz,

    PRIMARY KEY (set_id, key)
);
CREATE INDEX claims_by_expiry ON claims (set_id, expires_at) WHERE expires_at IS NOT NULL;
COMMENT ON COLUMN claims.attempts IS
    'The latest calls for this key that can be undone: each one''s id, and the expiry that it asked '
    'for. expires_at is the latest of these expiries and kept_until.';
COMMENT ON COLUMN claims.kept_until IS
    'While there are attempts, the expiry that remains if all of them are undone.';

-- Locks the set, creating it if need be, and deletes its claims that have expired.
CREATE FUNCTION open_claim_set(p_organization_id text, p_name text, p_now timestamptz)
RETURNS claim_sets LANGUAGE plpgsql SET lock_timeout = '3s' SET search_path FROM CURRENT AS $$
DECLARE
    locked claim_sets;
BEGIN
    SELECT * INTO locked FROM claim_sets
    WHERE organization_id = p_organization_id AND name = p_name FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        -- If another call has just created it, the update takes the lock and changes nothing.
        INSERT INTO claim_sets AS stored (organization_id, name) VALUES (p_organization_id, p_name)
        ON CONFLICT (organization_id, name) DO UPDATE SET size = stored.size
        RETURNING * INTO locked;
    END IF;

    IF locked.next_expiry <= p_now THEN
        WITH expired AS (
            DELETE FROM claims WHERE set_id = locked.id AND expires_at <= p_now RETURNING key
        )
        UPDATE claim_sets SET
            size = size - (SELECT count(*) FROM expired),
            next_expiry
                = (SELECT min(expires_at) FROM claims WHERE set_id = locked.id AND expires_at > p_now)
        WHERE id = locked.id RETURNING * INTO locked;
    END IF;
    RETURN locked;
END $$;

-- A key that is held keeps the later of its two expiries, so a late repeat of an invitation cannot
-- make a member's claim expire.
CREATE FUNCTION claim(
    p_organization_id text, p_name text, p_key text, p_expires_at timestamptz, p_limit bigint,
    p_attempt text, p_now timestamptz, OUT allowed boolean, OUT used integer
) LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    most_attempts constant integer := 10;
    locked        constant claim_sets := open_claim_set(p_organization_id, p_name, p_now);
    wanted        constant timestamptz := coalesce(p_expires_at, 'infinity');
    own_attempt   constant jsonb
        := CASE WHEN p_attempt IS NOT NULL THEN jsonb_build_object(p_attempt, wanted) END;
    held          claims;
BEGIN
    used := locked.size;
    IF locked.size < p_limit THEN
        INSERT INTO claims VALUES (locked.id, p_key, p_expires_at, own_attempt, '-infinity')
        ON CONFLICT DO NOTHING;
        IF FOUND THEN
            UPDATE claim_sets SET size = size + 1, next_expiry = least(next_expiry, p_expires_at)
            WHERE id = locked.id RETURNING true, size INTO allowed, used;
            RETURN;
        END IF;
    END IF;

    SELECT * INTO held FROM claims WHERE set_id = locked.id AND key = p_key;
    allowed := FOUND;
    IF allowed THEN
        IF (SELECT count(*) FROM jsonb_object_keys(held.attempts)) NOT BETWEEN 1 AND most_attempts THEN
            held.attempts := '{}';
            held.kept_until := coalesce(held.expires_at, 'infinity');
        END IF;
        UPDATE claims SET
            expires_at = nullif(greatest(coalesce(expires_at, 'infinity'), wanted), 'infinity'),
            attempts = held.attempts || coalesce(own_attempt, '{}'),
            kept_until = greatest(held.kept_until, CASE WHEN p_attempt IS NULL THEN wanted END)
        WHERE set_id = locked.id AND key = p_key;
    END IF;
END $$;

-- With an attempt, it only undoes that one call. Returns the size of the set.
CREATE FUNCTION release_claim(
    p_organization_id text, p_name text, p_key text, p_attempt text, p_now timestamptz
) RETURNS integer LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    locked constant claim_sets := open_claim_set(p_organization_id, p_name, p_now);
BEGIN
    WITH ended AS (
        UPDATE claims SET
            expires_at = CASE WHEN p_attempt IS NULL THEN '-infinity' ELSE nullif(greatest(
                kept_until, (SELECT max(value::timestamptz) FROM jsonb_each_text(attempts - p_attempt))
            ), 'infinity') END,
            attempts = attempts - p_attempt
        WHERE set_id = locked.id AND key = p_key AND (p_attempt IS NULL OR attempts ? p_attempt)
        RETURNING expires_at
    )
    UPDATE claim_sets SET next_expiry = least(next_expiry, expires_at) FROM ended WHERE id = locked.id;
    -- Opening the set again deletes the claim, if it has now expired.
    RETURN (open_claim_set(p_organization_id, p_name, p_now)).size;
END $$;

-- p_keys is a JSON array without repeats. Returns the size of the set. One call can outgrow the
-- planner's statistics, so it is told to use the indexes.
CREATE FUNCTION set_claims(p_organization_id text, p_name text, p_keys json, p_now timestamptz)
RETURNS integer LANGUAGE plpgsql SET search_path FROM CURRENT SET enable_seqscan = off AS $$
DECLARE
    locked constant claim_sets := open_claim_set(p_organization_id, p_name, p_now);
    wanted constant integer := json_array_length(p_keys);
BEGIN
    -- Grouping finds the difference quickly, however few rows the planner expects.
    WITH differing AS MATERIALIZED (
        SELECT key, bool_or(is_wanted) AS is_wanted
        FROM (
            SELECT key, false AS is_wanted FROM claims WHERE set_id = locked.id
            UNION ALL
            SELECT json_array_elements_text(p_keys), true
        ) AS both_sides
        GROUP BY key HAVING count(*) = 1
    ), added AS (
        INSERT INTO claims SELECT locked.id, key FROM differing WHERE is_wanted
    )
    DELETE FROM claims
    WHERE set_id = locked.id AND key = ANY (ARRAY(SELECT key FROM differing WHERE NOT is_wanted));

    UPDATE claims SET expires_at = NULL, attempts = NULL
    WHERE set_id = locked.id AND (expires_at IS NOT NULL OR attempts IS NOT NULL);
    UPDATE claim_sets SET size = wanted, next_expiry = NULL WHERE id = locked.id;
    RETURN wanted;
END $$;

-- ---- Quotas. entitlements/usage/quotas.py explains the two counts and decides when each restarts.

CREATE TABLE quota_counters (
    id               bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id  text NOT NULL REFERENCES organizations ON DELETE CASCADE,
    name             text NOT NULL,
    calendar_used    bigint NOT NULL DEFAULT 0 CHECK (calendar_used >= 0),
    calendar_run     integer NOT NULL DEFAULT 0,
    calendar_used_at timestamptz NOT NULL DEFAULT 'epoch',
    billing_used     bigint NOT NULL DEFAULT 0 CHECK (billing_used >= 0),
    billing_run      integer NOT NULL DEFAULT 0,
    billing_used_at  timestamptz NOT NULL DEFAULT 'epoch',
    billing_ends_at  timestamptz NOT NULL DEFAULT 'epoch',
    billing_is_paid  boolean NOT NULL DEFAULT false,

    UNIQUE (organization_id, name)
);
COMMENT ON COLUMN quota_counters.calendar_run IS
    'Rises each time that the count restarts. A refund goes only to the run that it came from.';

CREATE TABLE quota_keys (
    counter_id   bigint NOT NULL REFERENCES quota_counters ON DELETE CASCADE,
    key          text COLLATE "C" NOT NULL,
    amount       bigint NOT NULL CHECK (amount > 0),
    allowed      boolean NOT NULL,
    used         bigint NOT NULL,
    quota        bigint NOT NULL,
    resets_at    timestamptz NOT NULL,
    calendar_run integer NOT NULL,
    billing_run  integer NOT NULL,
    is_refunded  boolean NOT NULL DEFAULT false,
    created_at   timestamptz NOT NULL,

    PRIMARY KEY (counter_id, key)
);
CREATE INDEX quota_keys_by_age ON quota_keys (created_at);
COMMENT ON TABLE quota_keys IS 'Each `consume` with its answer, which a repeat gets again.';

-- In the shape of entitlements.usage.quotas.Counter.
CREATE VIEW quota_states AS
SELECT organization_id, name, json_build_array(
    calendar_used, calendar_run, date_part('epoch', calendar_used_at),
    billing_used, billing_run, date_part('epoch', billing_used_at),
    date_part('epoch', billing_ends_at), billing_is_paid
) AS counter
FROM quota_counters;

-- In the shape of entitlements.usage.periods.Anchor. The first release did not store the anchor,
-- so the end of the period stands in for it until the next event or reconcile.
CREATE VIEW billing_anchors AS
SELECT customer_id, id AS subscription_id, json_build_array(
    coalesce(
        state ->> 'billing_cycle_anchor',
        state -> 'items' -> 'data' -> 0 ->> 'current_period_end',
        state ->> 'current_period_end',
        state ->> 'created'
    )::bigint,
    stripe_status = 'trialing'
) AS anchor
FROM (SELECT *, sightings -> -1 -> 'subscription' AS state FROM subscriptions) AS s
WHERE stripe_status NOT IN ('canceled', 'incomplete_expired');

-- The last five parameters are an entitlements.usage.quotas.Spending. It names the run that each
-- count must have reached, so of several calls that want a restart, only the first makes one.
CREATE FUNCTION consume(
    p_organization_id text, p_name text, p_key text, p_amount bigint, p_limit bigint,
    p_now timestamptz, p_resets_at timestamptz, p_calendar_run integer, p_billing_run integer,
    p_is_billed boolean, p_is_paid boolean
) RETURNS quota_keys LANGUAGE plpgsql SET lock_timeout = '3s' SET search_path FROM CURRENT AS $$
DECLARE
    counter     quota_counters;
    answer      quota_keys;
    used_before bigint;
    fits        boolean;
BEGIN
    SELECT * INTO counter FROM quota_counters
    WHERE organization_id = p_organization_id AND name = p_name FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        INSERT INTO quota_counters AS stored (organization_id, name) VALUES (p_organization_id, p_name)
        ON CONFLICT (organization_id, name) DO UPDATE SET calendar_run = stored.calendar_run
        RETURNING * INTO counter;
    END IF;

    IF counter.calendar_run < p_calendar_run THEN
        counter.calendar_run := p_calendar_run;
        counter.calendar_used := 0;
    END IF;
    IF counter.billing_run < p_billing_run THEN
        counter.billing_run := p_billing_run;
        counter.billing_used := 0;
        counter.billing_ends_at := p_resets_at;
        counter.billing_is_paid := false;
    END IF;
    used_before := CASE WHEN p_is_billed THEN counter.billing_used ELSE counter.calendar_used END;
    fits := used_before + p_amount <= p_limit;

    INSERT INTO quota_keys VALUES (
        counter.id, p_key, p_amount, fits, used_before + p_amount * fits::integer, p_limit,
        p_resets_at, counter.calendar_run, counter.billing_run, false, p_now
    ) ON CONFLICT DO NOTHING RETURNING * INTO answer;
    IF NOT FOUND THEN
        SELECT * INTO answer FROM quota_keys WHERE counter_id = counter.id AND key = p_key;
    ELSIF fits THEN
        IF p_is_billed THEN
            counter.billing_used_at := greatest(counter.billing_used_at, p_now);
            counter.billing_ends_at := greatest(counter.billing_ends_at, p_resets_at);
        END IF;
        UPDATE quota_counters SET
            calendar_used = counter.calendar_used + p_amount,
            calendar_run = counter.calendar_run,
            calendar_used_at = greatest(calendar_used_at, p_now),
            billing_used = counter.billing_used + p_amount,
            billing_run = counter.billing_run,
            billing_used_at = counter.billing_used_at,
            billing_ends_at = counter.billing_ends_at,
            billing_is_paid = counter.billing_is_paid OR p_is_paid
        WHERE id = counter.id;
    END IF;
    RETURN answer;
END $$;

CREATE FUNCTION refund(p_organization_id text, p_name text, p_key text) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '3s' SET search_path FROM CURRENT AS $$
DECLARE
    locked_id bigint;
    spent     quota_keys;
BEGIN
    SELECT id INTO locked_id FROM quota_counters
    WHERE organization_id = p_organization_id AND name = p_name FOR NO KEY UPDATE;
    UPDATE quota_keys SET is_refunded = true
    WHERE counter_id = locked_id AND key = p_key AND allowed AND NOT is_refunded
    RETURNING * INTO spent;
    IF FOUND THEN
        UPDATE quota_counters SET
            calendar_used = calendar_used - spent.amount * (calendar_run = spent.calendar_run)::integer,
            billing_used = billing_used - spent.amount * (billing_run = spent.billing_run)::integer
        WHERE id = locked_id;
    END IF;
END $$;
