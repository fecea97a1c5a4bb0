-- name: create
INSERT INTO {schema}.api_keys (name, hash, scopes) VALUES (%(name)s, %(hash)s, %(scopes)s)
ON CONFLICT (name) DO NOTHING RETURNING true

-- name: revoke
DELETE FROM {schema}.api_keys WHERE name = %(name)s RETURNING true

-- name: listing
SELECT name, scopes, {schema}.iso_seconds(created_at) AS created_at FROM {schema}.api_keys ORDER BY name

-- name: scopes
SELECT scopes FROM {schema}.api_keys WHERE hash = %(hash)s
