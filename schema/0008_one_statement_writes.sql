-- An event takes two statements. The writer calls read_account, decides what changes, and calls
-- commit_change. If the account has changed in between, it starts a transaction and calls
-- lock_account, read_account and write_change.
--
-- open_account and save_change stay for the first release, which runs here after a rollback.
--
-- Functions name no schema. One that the service calls outside a transaction keeps the search path
-- that `migrate` runs with. Inside a transaction, begin_writing has set that path.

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

-- As before, but in plain SQL, which Postgres inlines.
CREATE OR REPLACE FUNCTION as_entitlement(e plan_entitlements) RETURNS json LANGUAGE sql STABLE
RETURN CASE WHEN e.organization_id IS NOT NULL THEN json_build_object(
    'plan', e.plan,
    'status', e.status,
    'subscription_id', e.subscription_id,
    'current_period_end', iso_seconds(e.current_period_end),
    'cancel_at_period_end', e.cancel_at_period_end,
    'cancel_at', iso_seconds(e.cancel_at),
    'seats', e.seats
) END;

-- In the shape of entitlements.core.account.Record.
CREATE FUNCTION as_record(s subscriptions) RETURNS json LANGUAGE sql STABLE
RETURN json_build_object(
    'sightings', s.sightings,
    'last_event_at', date_part('epoch', s.last_event_at)::bigint,
    'opening', s.opening,
    'match', CASE WHEN s.plan IS NOT NULL THEN ARRAY[s.plan, s.price_id, s.lookup_key] END,
    'unconfirmed', s.unconfirmed_since IS NOT NULL,
    'revision', s.revision,
    'fetched_at', date_part('epoch', s.fetched_at)::bigint,
    'had_access', s.had_access,
    'other_matches', s.other_matches,
    'is_planless', s.is_planless,
    'clocks', s.clocks
);

-- In the shape of entitlements.core.account.Context. Most events do not need it. It runs as the
-- owner, so that its callers need no right to read the audit log or the operators' reasons.
CREATE FUNCTION read_context(p_organization_id text) RETURNS json
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    last_audit record;
BEGIN
    SELECT id, created_at INTO last_audit FROM audit_logs
    WHERE organization_id = p_organization_id ORDER BY id DESC LIMIT 1;
    RETURN json_build_object(
        'adjustments', ARRAY(
            SELECT json_build_array(kind, name, value, extract(epoch FROM expires_at))
            FROM adjustments WHERE organization_id = p_organization_id ORDER BY created_at, name
        ),
        'audit_id', last_audit.id,
        'audited_at', extract(epoch FROM last_audit.created_at)
    );
END $$;

-- What a decision about one subscription depends on, in the shape of
-- entitlements.core.account.Account. Other subscriptions that have ended are left out. Only a full
-- reading has the context, and says whether one that had a plan has ended.
--
-- It is plain SQL and returns a set, of one row, so that Postgres inlines it into the caller's
-- prepared statement.
CREATE FUNCTION read_account(p_customer_id text, p_subscription_id text, p_in_full boolean)
RETURNS SETOF json LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT json_build_object(
        'organization_id', e.organization_id,
        'entitlement', as_entitlement(e),
        'paid_for', e.paid_for,
        'row_version', e.xmin::text,
        'records', ARRAY(
            SELECT as_record(s) FROM subscriptions s
            WHERE customer_id = p_customer_id
              AND stripe_status NOT IN ('canceled', 'incomplete_expired')
            UNION ALL
            SELECT as_record(s) FROM subscriptions s
            WHERE id = p_subscription_id AND stripe_status IN ('canceled', 'incomplete_expired')
        ),
        'any_ended', p_in_full AND EXISTS (
            SELECT FROM subscriptions
            WHERE customer_id = p_customer_id AND id <> p_subscription_id AND NOT is_planless
              AND stripe_status IN ('canceled', 'incomplete_expired')
        ),
        'context', CASE WHEN p_in_full THEN read_context(e.organization_id) END
    )
    FROM (SELECT) AS one_row LEFT JOIN plan_entitlements e
        ON organization_id = (SELECT id FROM organizations WHERE stripe_customer_id = p_customer_id);
END;

-- An organization's account with all of its subscriptions and its context. Null if it has no row.
CREATE FUNCTION read_organization(p_organization_id text) RETURNS json
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN json_build_object(
        'organization_id', o.id,
        'entitlement', as_entitlement(e),
        'paid_for', e.paid_for,
        'records', ARRAY(SELECT as_record(s) FROM subscriptions s WHERE customer_id = stripe_customer_id),
        'context', read_context(o.id)
    )
    FROM organizations o JOIN plan_entitlements e ON e.organization_id = o.id
    WHERE o.id = p_organization_id;
END $$;

-- The first call in a transaction. Its settings last until the transaction ends.
DO $$ BEGIN EXECUTE format(
    'CREATE FUNCTION begin_writing() RETURNS text LANGUAGE sql '
    'RETURN limit_waits() || set_config(''search_path'', %L, true)',
    current_setting('search_path')
); END $$;

-- Claims the event, if there is one, and locks the customer until the transaction ends. If the
-- event was claimed before, it locks nothing and returns false.
CREATE FUNCTION lock_account(p_customer_id text, p_event_id text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF p_event_id IS NOT NULL THEN
        -- This waits for another delivery of the same event that is under way.
        INSERT INTO processed_events (id) VALUES (p_event_id) ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            RETURN false;
        END IF;
    END IF;
    PERFORM take_lock('customer', p_customer_id);
    DELETE FROM failed_events WHERE id = p_event_id;
    RETURN true;
END $$;

-- The ordering guard. True if the state was taken: it is newer than the stored one, or the caller
-- has weighed it against the stored revision (a tie, a fetch). Nothing revives an ended one.
CREATE OR REPLACE FUNCTION save_subscription(p_record jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    state      constant jsonb := p_record -> 'sightings' -> -1 -> 'subscription';
    status     constant text := state ->> 'status';
    has_access constant boolean := status IN ('trialing', 'active', 'past_due');
    event_at   constant timestamptz := to_timestamp((p_record -> 'last_event_at')::bigint);
BEGIN
    -- Most events are about a stored subscription, and an upsert would do more work for those.
    UPDATE subscriptions SET
        stripe_status = status,
        plan = p_record -> 'match' ->> 0,
        price_id = p_record -> 'match' ->> 1,
        lookup_key = p_record -> 'match' ->> 2,
        last_event_at = event_at,
        sightings = p_record -> 'sightings',
        opening = p_record ->> 'opening',
        fetched_at = to_timestamp((p_record ->> 'fetched_at')::bigint),
        had_access = had_access OR has_access,
        -- The first release sends none of these three.
        other_matches = coalesce(p_record -> 'other_matches', other_matches),
        is_planless = coalesce((p_record -> 'is_planless')::boolean, false),
        clocks = nullif(p_record -> 'clocks', 'null'),
        unconfirmed_since = CASE WHEN (p_record -> 'unconfirmed')::boolean
                                 THEN coalesce(unconfirmed_since, now()) END,
        confirm_failures = 0,
        confirm_error = NULL,
        confirm_after = NULL,
        revision = DEFAULT
    WHERE id = state ->> 'id'
      AND (last_event_at < event_at OR revision = (p_record ->> 'revision')::bigint)
      AND (stripe_status NOT IN ('canceled', 'incomplete_expired')
           OR status IN ('canceled', 'incomplete_expired'))
      AND customer_id = state ->> 'customer';  -- only this customer's lock is held
    IF FOUND THEN
        RETURN true;
    END IF;

    INSERT INTO subscriptions (
        id, customer_id, stripe_status, created_at, plan, price_id, lookup_key,
        last_event_at, sightings, opening, fetched_at, had_access,
        other_matches, is_planless, clocks, unconfirmed_since
    ) VALUES (
        state ->> 'id',
        state ->> 'customer',
        status,
        to_timestamp((state -> 'created')::bigint),
        p_record -> 'match' ->> 0,
        p_record -> 'match' ->> 1,
        p_record -> 'match' ->> 2,
        event_at,
        p_record -> 'sightings',
        p_record ->> 'opening',
        to_timestamp((p_record ->> 'fetched_at')::bigint),
        has_access,
        coalesce(p_record -> 'other_matches', '{}'),
        coalesce((p_record -> 'is_planless')::boolean, false),
        nullif(p_record -> 'clocks', 'null'),
        CASE WHEN (p_record -> 'unconfirmed')::boolean THEN now() END
    )
    ON CONFLICT DO NOTHING;  -- then it is stored, and the guard above has refused this state
    RETURN FOUND;
END $$;

-- Writes the parts of an entitlements.core.changes.Change. The caller holds the account's locks.
-- Returns 'saved', or 'stale' if the ordering guard refused the subscription.
CREATE FUNCTION write_change(p_organization_id text, p_record jsonb, p_row jsonb, p_event jsonb)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    audit_id bigint;
BEGIN
    IF NOT save_subscription(p_record) THEN
        RETURN 'stale';
    END IF;
    audit_id := save_row(p_organization_id, (p_record -> 'last_event_at')::bigint, p_row);
    IF p_event IS NOT NULL THEN
        INSERT INTO outbox (sequence, detail)
        VALUES (audit_id, jsonb_set(p_event, '{sequence}', to_jsonb(audit_id))::json);
    END IF;
    RETURN 'saved';
END $$;

-- The whole write as one statement. Returns 'saved', 'stale' or 'duplicate'.
--
-- The change is based on a link, a version of the row, the revisions of the running subscriptions
-- and, if its context was read, the last audit row. Postgres changes a row's xmin with any update.
-- Every release gives a subscription a new revision when it writes it, and audits an adjustment. If
-- any of this is no longer current, the statement fails with serialization_failure and keeps nothing.
CREATE FUNCTION commit_change(
    p_customer_id text, p_event_id text, p_row_version text, p_revisions bigint[], p_audit_id bigint,
    p_organization_id text, p_record jsonb, p_row jsonb, p_event jsonb
) RETURNS text LANGUAGE plpgsql SET lock_timeout = '3s' SET search_path FROM CURRENT AS $$
DECLARE
    linked_id   text;
    row_version text;
    is_outdated boolean;
BEGIN
    -- At a stricter level, we would not see what was committed while we waited for the lock.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE serialization_failure USING MESSAGE = 'The write needs a READ COMMITTED transaction.';
    END IF;
    IF NOT lock_account(p_customer_id, p_event_id) THEN
        RETURN 'duplicate';
    END IF;
    -- Lock the row as well: a link changed in plain SQL does not take the customer's lock.
    SELECT organization_id, xmin INTO linked_id, row_version FROM plan_entitlements
    WHERE organization_id = (SELECT id FROM organizations WHERE stripe_customer_id = p_customer_id)
    FOR NO KEY UPDATE;

    is_outdated := linked_id IS DISTINCT FROM p_organization_id
        OR row_version IS DISTINCT FROM p_row_version
        OR p_revisions <> ARRAY(
            SELECT revision FROM subscriptions
            WHERE customer_id = p_customer_id
              AND stripe_status NOT IN ('canceled', 'incomplete_expired')
            ORDER BY revision
        );
    IF p_audit_id IS NOT NULL THEN
        is_outdated := is_outdated
            OR p_audit_id <> coalesce((read_context(linked_id) ->> 'audit_id')::bigint, 0)
            -- The change event must not be out of date by the time of its audit row.
            OR (p_event -> 'after' ->> 'valid_until')::timestamptz <= clock_timestamp();
    END IF;
    IF is_outdated THEN
        RAISE serialization_failure USING MESSAGE = 'The account has changed since it was read.';
    END IF;
    RETURN write_change(p_organization_id, p_record, p_row, p_event);
END $$;
