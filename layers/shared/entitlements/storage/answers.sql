-- name: one
SELECT * FROM entitlement_answers WHERE organization_id = %(id)s

-- name: many
-- The ids come as JSON: it is quicker to send than an array, and a planner that cannot count them
-- never prefers reading the whole table.
SELECT * FROM entitlement_answers
WHERE organization_id = ANY (ARRAY(SELECT json_array_elements_text(%(ids)s)))
