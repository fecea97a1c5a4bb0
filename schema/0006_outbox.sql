-- Stays empty unless an event bus is configured.
CREATE TABLE outbox (
    sequence   bigint PRIMARY KEY,
    detail     json NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE outbox IS
    'Change events, written with the change and deleted once EventBridge has taken them.';
COMMENT ON COLUMN outbox.sequence IS
    'The id of the change''s audit row. It is drawn under the row''s lock, so it rises per organization.';
