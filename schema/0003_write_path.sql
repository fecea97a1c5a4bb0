-- The steps of a change; entitlements/writer.py decides, these store.
--
-- They are functions because Postgres keeps their plans, one call does several statements, and
-- RDS Proxy does not pin a session for what happens inside them.

-- Until the transaction ends. A writer holds its locks for about a millisecond, so a wait of
-- seconds is a fault: better a 5xx that Stripe retries than a queue of stuck functions.
CREATE FUNCTION limit_waits() RETURNS text LANGUAGE sql
RETURN set_config('lock_timeout', '3s', true)
    -- Frees the locks of a function that died without closing its connection.
    || set_config('idle_in_transaction_session_timeout', '10s', true);

-- Advisory, because there may be no row to lock yet. To rule out deadlock, take locks in this
-- order: event id or organization, customers by id, rows.
CREATE FUNCTION take_lock(p_kind text, p_id text) RETURNS text LANGUAGE sql
RETURN pg_advisory_xact_lock(hashtextextended(p_kind || ':' || p_id, 0))::text;

-- In the shape of entitlements.core.entitlement.Entitlement.
CREATE FUNCTION as_entitlement(e plan_entitlements) RETURNS json LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE WHEN e.organization_id IS NOT NULL THEN json_build_object(
        'plan', e.plan,
        'status', e.status,
        'subscription_id', e.subscription_id,
        'current_period_end', iso_seconds(e.current_period_end),
        'cancel_at_period_end', e.cancel_at_period_end,
        'cancel_at', iso_seconds(e.cancel_at),
        'seats', e.seats
    ) END;
END $$;

-- In the shape of entitlements.core.records.Record.
CREATE FUNCTION subscriptions_of(p_customer_id text) RETURNS json[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT json_build_object(
            'sightings', sightings,
            'last_event_at', date_part('epoch', last_event_at)::bigint,
            'opening', opening,
            'match', CASE WHEN plan IS NOT NULL THEN ARRAY[plan, price_id, lookup_key] END,
            'unconfirmed', unconfirmed_since IS NOT NULL,
            'revision', revision
        )
        FROM subscriptions WHERE customer_id = p_customer_id
    );
END $$;

-- Claims the event if there is one, locks the customer, and only then reads what we know of it.
-- Null for a duplicate.
CREATE FUNCTION open_account(p_customer_id text, p_event_id text) RETURNS json
LANGUAGE plpgsql AS $$
DECLARE
    ignored     text;  -- an assignment costs a fraction of a PERFORM
    entitlement plan_entitlements;
BEGIN
    ignored := limit_waits();
    IF p_event_id IS NOT NULL THEN
        -- Waits for another delivery of the same event that is under way.
        INSERT INTO processed_events (id) VALUES (p_event_id) ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            RETURN NULL;
        END IF;
    END IF;
    ignored := take_lock('customer', p_customer_id);
    IF p_event_id IS NOT NULL THEN
        DELETE FROM failed_events WHERE id = p_event_id;
    END IF;

    -- The customer's lock would do, but for a link that is being changed in plain SQL.
    SELECT * INTO entitlement FROM plan_entitlements
    WHERE organization_id = (SELECT id FROM organizations WHERE stripe_customer_id = p_customer_id)
    FOR NO KEY UPDATE;

    RETURN json_build_object(
        'organization_id', entitlement.organization_id,
        'entitlement', as_entitlement(entitlement),
        'records', subscriptions_of(p_customer_id)
    );
END $$;

-- The ordering guard. True if the state was taken: it is newer than the stored one, or the caller
-- has weighed it against the stored revision (a tie, a fetch). Nothing revives an ended one.
CREATE FUNCTION save_subscription(p_record jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    ended constant text[] := '{canceled,incomplete_expired}';
    state constant jsonb := p_record -> 'sightings' -> -1 -> 'subscription';
    taken boolean;
BEGIN
    INSERT INTO subscriptions AS stored (
        id, customer_id, stripe_status, created_at, plan, price_id, lookup_key,
        last_event_at, sightings, opening, unconfirmed_since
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
        unconfirmed_since = CASE WHEN excluded.unconfirmed_since IS NOT NULL
                                 THEN coalesce(stored.unconfirmed_since, now()) END,
        revision = excluded.revision
    WHERE (stored.last_event_at < excluded.last_event_at
           OR stored.revision = (p_record ->> 'revision')::bigint)
      AND (stored.stripe_status <> ALL (ended) OR excluded.stripe_status = ANY (ended))
      AND stored.customer_id = excluded.customer_id  -- only this customer's lock is held
    RETURNING true INTO taken;
    RETURN coalesce(taken, false);
END $$;

-- With an audit entry, sets the row to the entry's `after` and returns the audit row's id.
-- Without one nothing has changed, and only last_event_at may advance.
CREATE FUNCTION save_entitlement(p_organization_id text, p_event_time bigint, p_audit jsonb)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    event_at constant timestamptz := to_timestamp(p_event_time);
    after    constant jsonb := p_audit -> 'payload' -> 'after';
BEGIN
    IF p_audit IS NULL THEN
        UPDATE plan_entitlements SET last_event_at = event_at
        WHERE organization_id = p_organization_id
          AND coalesce(last_event_at, '-infinity') < event_at;
        RETURN NULL;
    END IF;

    UPDATE plan_entitlements SET
        plan = after ->> 'plan',
        status = after ->> 'status',
        subscription_id = after ->> 'subscription_id',
        current_period_end = (after ->> 'current_period_end')::timestamptz,
        cancel_at_period_end = (after -> 'cancel_at_period_end')::boolean,
        cancel_at = (after ->> 'cancel_at')::timestamptz,
        seats = (after -> 'seats')::integer,
        last_event_at = greatest(last_event_at, event_at),
        updated_at = clock_timestamp()
    WHERE organization_id = p_organization_id;
    RETURN append_audit(p_organization_id, p_audit);
END $$;

CREATE FUNCTION append_audit(p_organization_id text, p_audit jsonb) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    audit_id bigint;
BEGIN
    INSERT INTO audit_logs (
        organization_id, actor_user_id, action, subject_type, subject_id, event_id, payload
    ) VALUES (
        p_organization_id, p_audit ->> 'actor_user_id', p_audit ->> 'action',
        p_audit ->> 'subject_type', p_audit ->> 'subject_id', p_audit ->> 'event_id',
        p_audit -> 'payload'
    ) RETURNING id INTO audit_id;
    RETURN audit_id;
END $$;

-- Null if the guard refused the subscription, and then the row is not touched. Otherwise the
-- audit row's id, or 0 without one.
CREATE FUNCTION save_change(p_record jsonb, p_organization_id text, p_audit jsonb) RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT save_subscription(p_record) THEN
        RETURN NULL;
    END IF;
    RETURN coalesce(
        save_entitlement(p_organization_id, (p_record -> 'last_event_at')::bigint, p_audit), 0
    );
END $$;
