-- name: of
SELECT organization_id, plan, iso_seconds(expires_at) AS expires_at, reason, actor,
       iso_seconds(granted_at) AS granted_at, expires_at IS NULL OR expires_at > now() AS running
FROM grants WHERE organization_id = %(id)s
ORDER BY grants.granted_at, plan
