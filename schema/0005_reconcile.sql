CREATE TABLE reconcile_run (
    singleton    boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    cursor       text,
    leased_until timestamptz NOT NULL DEFAULT '-infinity'
);
COMMENT ON TABLE reconcile_run IS
    'The nightly reconcile while it is under way. Each sweep carries it on from the cursor.';
COMMENT ON COLUMN reconcile_run.leased_until IS
    'Keeps a second invocation off it, and runs out if the first one dies.';
