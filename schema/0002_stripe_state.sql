-- What we know from Stripe. Private to the service.

CREATE SEQUENCE subscription_revisions;
SELECT nextval('subscription_revisions');  -- from here on, last_value is the last one given out

-- Keyed to the customer, not the organization: events may come before the link is made.
CREATE TABLE subscriptions (
    id                text PRIMARY KEY,
    customer_id       text NOT NULL,
    stripe_status     text NOT NULL,
    created_at        timestamptz NOT NULL,
    plan              text REFERENCES plans,
    price_id          text,
    lookup_key        text,
    last_event_at     timestamptz NOT NULL,
    sightings         jsonb NOT NULL,
    opening           text,
    unconfirmed_since timestamptz,
    revision          bigint NOT NULL DEFAULT nextval('subscription_revisions'),

    CONSTRAINT plan_comes_from_a_price CHECK ((plan IS NULL) = (price_id IS NULL))
);
CREATE INDEX subscriptions_by_customer ON subscriptions (customer_id);
CREATE INDEX subscriptions_by_creation ON subscriptions (created_at);
CREATE INDEX subscriptions_unconfirmed ON subscriptions (unconfirmed_since, id)
    WHERE unconfirmed_since IS NOT NULL;
COMMENT ON COLUMN subscriptions.stripe_status IS 'Stripe''s own word, not folded.';
COMMENT ON COLUMN subscriptions.plan IS
    'Null once ended, and while an unlinked customer''s price is not in the catalog.';
COMMENT ON COLUMN subscriptions.price_id IS
    'The price that gave the plan. While the subscription stays on it, it keeps the plan.';
COMMENT ON COLUMN subscriptions.sightings IS
    'The states dated last_event_at, cut to the fields that we use. The one in force comes last.';
COMMENT ON COLUMN subscriptions.opening IS
    'The state in force before that second: a hint for settling ties.';
COMMENT ON COLUMN subscriptions.unconfirmed_since IS
    'Set while the state in force is a guess. The sweep asks Stripe and clears it.';
COMMENT ON COLUMN subscriptions.revision IS
    'Rises with every write to the table, so a fetch can tell what arrived while it was out.';

CREATE TABLE processed_events (
    id           text PRIMARY KEY,
    processed_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX processed_events_by_age ON processed_events (processed_at);
COMMENT ON TABLE processed_events IS 'An id is here exactly when its event''s effect committed.';

CREATE TABLE failed_events (
    id              text PRIMARY KEY,
    type            text NOT NULL,
    customer_id     text,
    created_at      timestamptz NOT NULL,
    body            bytea NOT NULL,
    error           text NOT NULL,
    message         text NOT NULL,
    attempts        integer NOT NULL DEFAULT 1 CHECK (attempts > 0),
    first_failed_at timestamptz NOT NULL DEFAULT now(),
    last_failed_at  timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX failed_events_by_customer ON failed_events (customer_id);
CREATE INDEX failed_events_by_age ON failed_events (first_failed_at);
CREATE INDEX failed_events_in_order ON failed_events (created_at, id);
COMMENT ON TABLE failed_events IS 'Verified events that were answered 5xx, kept for replay.';
COMMENT ON COLUMN failed_events.body IS 'The bytes that Stripe signed. They hold personal data.';
