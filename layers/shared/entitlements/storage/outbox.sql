-- name: add
INSERT INTO {schema}.outbox (sequence, detail) VALUES (%(sequence)s, %(detail)s)

-- name: waiting
SELECT sequence, detail::text, {schema}.iso_seconds(created_at) AS created_at FROM {schema}.outbox
WHERE sequence > %(after)s ORDER BY sequence LIMIT %(limit)s

-- name: remove
DELETE FROM {schema}.outbox WHERE sequence = ANY (%(sequences)s::bigint[])

-- name: age
SELECT date_part('epoch', now() - created_at)::bigint FROM {schema}.outbox ORDER BY sequence LIMIT 1
