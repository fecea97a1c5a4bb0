-- What lets an alarm notice a reconcile that does not finish, or a payment that never came.

ALTER TABLE reconcile_run
    ADD COLUMN started_at timestamptz NOT NULL DEFAULT now(),
    ADD COLUMN failures   integer NOT NULL DEFAULT 0,
    ADD COLUMN retry_at   timestamptz NOT NULL DEFAULT '-infinity';
COMMENT ON COLUMN reconcile_run.started_at IS
    'Tells runs apart, so that an invocation cannot overwrite the cursor of a newer run.';

CREATE TABLE last_reconcile (
    singleton   boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    finished_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE last_reconcile IS
    'When the whole account was last reconciled. Until the first time, when this table was made.';
INSERT INTO last_reconcile DEFAULT VALUES;

CREATE TABLE failed_payments (
    event_id        text PRIMARY KEY,
    subscription_id text NOT NULL,
    customer_id     text NOT NULL,
    failed_at       timestamptz NOT NULL
);
COMMENT ON TABLE failed_payments IS
    'Delayed payments of a checkout that failed. Stripe can leave such a subscription active. '
    'Each is kept until an operator dismisses it or the subscription ends.';
