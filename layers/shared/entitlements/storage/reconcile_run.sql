-- name: begin
-- A run that is still under way starts over, so that a stuck one cannot hold up the next night's.
INSERT INTO {schema}.reconcile_run DEFAULT VALUES
ON CONFLICT (singleton) DO UPDATE SET
    cursor = NULL, started_at = DEFAULT, failures = DEFAULT, retry_at = DEFAULT

-- name: lease
-- The lease lasts as long as the admin function can run.
UPDATE {schema}.reconcile_run SET leased_until = now() + interval '5 minutes'
WHERE leased_until < now() AND retry_at <= now()
RETURNING cursor, {schema}.iso_microseconds(started_at) AS started_at

-- name: release
UPDATE {schema}.reconcile_run SET leased_until = '-infinity'

-- name: advance
UPDATE {schema}.reconcile_run SET cursor = %(cursor)s, failures = 0 WHERE started_at = %(started_at)s::timestamptz

-- name: postpone
-- The next sweep tries again. After that the pause grows: 1, 3, 7 minutes and so on, up to an hour.
UPDATE {schema}.reconcile_run SET
    failures = failures + 1,
    retry_at = now() + least(2 ^ least(failures, 6) - 1, 60) * interval '1 minute'
WHERE started_at = %(started_at)s::timestamptz

-- name: end
DELETE FROM {schema}.reconcile_run WHERE started_at = %(started_at)s::timestamptz

-- name: record_finish
UPDATE {schema}.last_reconcile SET finished_at = now()

-- name: age
SELECT date_part('epoch', now() - finished_at)::bigint FROM {schema}.last_reconcile
