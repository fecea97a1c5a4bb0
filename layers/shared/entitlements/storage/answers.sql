-- name: one
SELECT * FROM entitlement_answers WHERE organization_id = %(id)s

-- name: many
SELECT * FROM entitlement_answers WHERE organization_id = ANY (%(ids)s)
