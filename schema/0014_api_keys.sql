-- For the optional HTTP API. The table stays empty without it.

CREATE TABLE api_keys (
    name       text PRIMARY KEY,
    hash       bytea NOT NULL UNIQUE,
    scopes     text[] NOT NULL CHECK (scopes <> '{}'),
    created_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON COLUMN api_keys.hash IS
    'SHA-256 of the key. A key has 256 random bits, so a slow hash would add nothing.';
