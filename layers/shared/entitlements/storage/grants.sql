-- name: of
SELECT organization_id, plan, {schema}.iso_seconds(expires_at) AS expires_at, reason, actor,
       {schema}.iso_seconds(granted_at) AS granted_at,
       expires_at IS NULL OR expires_at > now() AS running
FROM {schema}.grants WHERE organization_id = %(id)s
ORDER BY grants.granted_at, plan

-- name: put
-- No row comes back if it would have expired already.
INSERT INTO {schema}.grants (organization_id, plan, expires_at, reason, actor)
SELECT %(id)s, %(plan)s, %(expires_at)s, %(reason)s, %(actor)s
WHERE coalesce(%(expires_at)s::timestamptz > now(), true)
ON CONFLICT (organization_id, plan) DO UPDATE SET
    expires_at = excluded.expires_at,
    reason = excluded.reason,
    actor = excluded.actor,
    granted_at = excluded.granted_at
RETURNING true

-- name: delete
DELETE FROM {schema}.grants WHERE organization_id = %(id)s AND plan = %(plan)s
