-- name: join
SELECT set_config('application_name', %(name)s, false),
       set_config('idle_session_timeout', %(idle)s, false)

-- name: count
-- Each session joins before it counts. Two that race for the last slot may both leave, but cannot
-- both stay.
SELECT count(*) FROM pg_stat_activity
WHERE datname = current_database() AND application_name = current_setting('application_name')

-- name: count_for_role
SELECT rolconnlimit AS limit, (SELECT count(*) FROM pg_stat_activity WHERE usename = rolname)
FROM pg_roles WHERE rolname = session_user AND rolconnlimit > 0
