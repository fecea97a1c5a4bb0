-- name: audit_tail
SELECT id, action, actor_user_id, subject_type, subject_id, event_id, payload,
       {schema}.iso_microseconds(created_at) AS created_at
FROM {schema}.audit_logs WHERE organization_id = %(id)s
ORDER BY id DESC LIMIT %(limit)s
