-- An event takes two statements. The writer calls read_account, decides what changes, and calls
-- commit_change. If the account has changed in between, it starts a transaction and calls
-- lock_account, read_account and write_change.
--
-- open_account and save_change stay for the previous release, which runs here after a rollback.

ALTER TABLE subscriptions
    ADD COLUMN fetched_at       timestamptz,
    ADD COLUMN had_access       boolean NOT NULL DEFAULT true,
    ADD COLUMN confirm_failures integer NOT NULL DEFAULT 0,
    ADD COLUMN confirm_error    text,
    ADD COLUMN confirm_after    timestamptz;
COMMENT ON COLUMN subscriptions.had_access IS
    'Whether any stored state has given access. True for those stored before this column.';
COMMENT ON COLUMN subscriptions.confirm_after IS
    'After the sweep has failed to confirm it, when to try again. Any new state resets this.';
COMMENT ON COLUMN subscriptions.fetched_at IS
    'When Stripe last answered a fetch that an event caused. An event dated up to this time may be '
    'older than the fetched state.';

CREATE INDEX subscriptions_running ON subscriptions (customer_id)
    WHERE stripe_status NOT IN ('canceled', 'incomplete_expired');

-- What a decision about one subscription depends on, in the shape of
-- entitlements.core.records.Account. Other subscriptions that have ended are left out.
CREATE FUNCTION read_account(p_customer_id text, p_subscription_id text) RETURNS json
LANGUAGE plpgsql STABLE AS $$
DECLARE
    linked  record;
    records json[];
BEGIN
    SELECT organization_id, as_entitlement(e) AS entitlement, xmin INTO linked
    FROM plan_entitlements e
    WHERE organization_id = (SELECT id FROM organizations WHERE stripe_customer_id = p_customer_id);

    records := ARRAY(
        SELECT json_build_object(
            'sightings', sightings,
            'last_event_at', date_part('epoch', last_event_at)::bigint,
            'opening', opening,
            'match', CASE WHEN plan IS NOT NULL THEN ARRAY[plan, price_id, lookup_key] END,
            'unconfirmed', unconfirmed_since IS NOT NULL,
            'revision', revision,
            'had_access', had_access,
            'fetched_at', date_part('epoch', fetched_at)::bigint
        )
        FROM (
            SELECT * FROM subscriptions
            WHERE customer_id = p_customer_id
              AND stripe_status NOT IN ('canceled', 'incomplete_expired')
            UNION ALL
            SELECT * FROM subscriptions
            WHERE id = p_subscription_id AND stripe_status IN ('canceled', 'incomplete_expired')
        ) AS needed
    );
    RETURN json_build_object(
        'organization_id', linked.organization_id,
        'entitlement', linked.entitlement,
        'row_version', linked.xmin::text,
        'records', records
    );
END $$;

-- The running grants of the customer's organization. Only a change event needs them.
CREATE FUNCTION read_grants(p_customer_id text) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN to_jsonb(ARRAY(
        SELECT jsonb_build_object('plan', plan, 'expires_at', iso_seconds(expires_at))
        FROM grants JOIN organizations ON id = organization_id
        WHERE stripe_customer_id = p_customer_id AND (expires_at IS NULL OR expires_at > now())
        ORDER BY granted_at, plan
    ));
END $$;

-- Claims the event, if there is one, and locks the customer and its row until the transaction
-- ends. If the event was claimed before, it locks nothing.
CREATE FUNCTION lock_account(
    p_customer_id text, p_event_id text,
    OUT is_duplicate boolean, OUT organization_id text, OUT row_version text
) LANGUAGE plpgsql AS $$
BEGIN
    is_duplicate := false;
    IF p_event_id IS NOT NULL THEN
        -- This waits for another delivery of the same event that is under way.
        INSERT INTO processed_events (id) VALUES (p_event_id) ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            is_duplicate := true;
            RETURN;
        END IF;
    END IF;
    PERFORM take_lock('customer', p_customer_id);
    DELETE FROM failed_events WHERE id = p_event_id;

    -- Lock the row as well: a link changed in plain SQL does not take the customer's lock.
    SELECT e.organization_id, e.xmin INTO organization_id, row_version FROM plan_entitlements e
    WHERE e.organization_id
        = (SELECT id FROM organizations WHERE stripe_customer_id = p_customer_id)
    FOR NO KEY UPDATE;
END $$;

-- The ordering guard. True if the state was taken: it is newer than the stored one, or the caller
-- has weighed it against the stored revision (a tie, a fetch). Nothing revives an ended one.
CREATE OR REPLACE FUNCTION save_subscription(p_record jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    ended constant text[] := '{canceled,incomplete_expired}';
    state constant jsonb := p_record -> 'sightings' -> -1 -> 'subscription';
    taken boolean;
BEGIN
    INSERT INTO subscriptions AS stored (
        id, customer_id, stripe_status, created_at, plan, price_id, lookup_key,
        last_event_at, sightings, opening, fetched_at, had_access, unconfirmed_since
    ) VALUES (
        state ->> 'id',
        state ->> 'customer',
        state ->> 'status',
        to_timestamp((state -> 'created')::bigint),
        p_record -> 'match' ->> 0,
        p_record -> 'match' ->> 1,
        p_record -> 'match' ->> 2,
        to_timestamp((p_record -> 'last_event_at')::bigint),
        p_record -> 'sightings',
        p_record ->> 'opening',
        to_timestamp((p_record ->> 'fetched_at')::bigint),
        state ->> 'status' IN ('trialing', 'active', 'past_due'),
        CASE WHEN (p_record -> 'unconfirmed')::boolean THEN now() END
    )
    ON CONFLICT (id) DO UPDATE SET
        stripe_status = excluded.stripe_status,
        plan = excluded.plan,
        price_id = excluded.price_id,
        lookup_key = excluded.lookup_key,
        last_event_at = excluded.last_event_at,
        sightings = excluded.sightings,
        opening = excluded.opening,
        fetched_at = excluded.fetched_at,
        had_access = stored.had_access OR excluded.had_access,
        unconfirmed_since = CASE WHEN excluded.unconfirmed_since IS NOT NULL
                                 THEN coalesce(stored.unconfirmed_since, now()) END,
        confirm_failures = 0,
        confirm_error = NULL,
        confirm_after = NULL,
        revision = excluded.revision
    WHERE (stored.last_event_at < excluded.last_event_at
           OR stored.revision = (p_record ->> 'revision')::bigint)
      AND (stored.stripe_status <> ALL (ended) OR excluded.stripe_status = ANY (ended))
      AND stored.customer_id = excluded.customer_id  -- only this customer's lock is held
    RETURNING true INTO taken;
    RETURN coalesce(taken, false);
END $$;

-- Writes the subscription, the row, the audit row and the change event of an
-- entitlements.core.changes.Change. The caller holds the account's locks. Returns 'saved', or
-- 'stale' if the ordering guard refused the subscription.
CREATE FUNCTION write_change(p_change jsonb) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    audit_id bigint;
BEGIN
    IF NOT save_subscription(p_change -> 'record') THEN
        RETURN 'stale';
    END IF;
    audit_id := save_entitlement(
        p_change ->> 'organization_id',
        (p_change -> 'record' -> 'last_event_at')::bigint,
        nullif(p_change -> 'audit', 'null')
    );
    IF p_change -> 'event' <> 'null' THEN
        INSERT INTO outbox (sequence, detail)
        VALUES (audit_id, jsonb_set(p_change -> 'event', '{sequence}', to_jsonb(audit_id))::json);
    END IF;
    RETURN 'saved';
END $$;

-- The whole write as one statement. Returns 'saved', 'stale' or 'duplicate'.
--
-- The change is based on a link, a version of the row, the revisions of the running subscriptions
-- and, if it has a change event, the running grants. Postgres changes a row's xmin with any update,
-- and every release gives a subscription a new revision when it writes it. If any of this is no
-- longer current, the statement fails with serialization_failure and keeps nothing.
CREATE FUNCTION commit_change(
    p_customer_id text, p_event_id text, p_row_version text, p_revisions jsonb, p_change jsonb
) RETURNS text LANGUAGE plpgsql SET lock_timeout = '3s' AS $$
DECLARE
    locked    record;
    revisions bigint[];
    grants    constant jsonb := p_change -> 'event' -> 'before' -> 'grants';
BEGIN
    -- At a stricter level, we would not see what was committed while we waited for the lock.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE serialization_failure USING MESSAGE = 'The write needs a READ COMMITTED transaction.';
    END IF;
    locked := lock_account(p_customer_id, p_event_id);
    IF locked.is_duplicate THEN
        RETURN 'duplicate';
    END IF;

    revisions := ARRAY(
        SELECT revision FROM subscriptions
        WHERE customer_id = p_customer_id
          AND stripe_status NOT IN ('canceled', 'incomplete_expired')
        ORDER BY revision
    );
    IF locked.organization_id IS DISTINCT FROM p_change ->> 'organization_id'
        OR locked.row_version IS DISTINCT FROM p_row_version
        OR to_jsonb(revisions) <> p_revisions
        OR (grants IS NOT NULL AND grants <> read_grants(p_customer_id))
    THEN
        RAISE serialization_failure USING MESSAGE = 'The account has changed since it was read.';
    END IF;
    RETURN write_change(p_change);
END $$;
