-- name: begin
INSERT INTO reconcile_run DEFAULT VALUES ON CONFLICT DO NOTHING

-- name: lease
-- As long as the admin function can run.
UPDATE reconcile_run SET leased_until = now() + interval '5 minutes'
WHERE leased_until < now() RETURNING cursor

-- name: pause
UPDATE reconcile_run SET cursor = %(cursor)s, leased_until = '-infinity'

-- name: end
DELETE FROM reconcile_run
