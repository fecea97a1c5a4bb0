-- name: users
(SELECT DISTINCT organization_id FROM {schema}.claim_sets WHERE organization_id > %(after)s
 ORDER BY organization_id LIMIT %(limit)s)
UNION
(SELECT DISTINCT organization_id FROM {schema}.quota_counters WHERE organization_id > %(after)s
 ORDER BY organization_id LIMIT %(limit)s)
ORDER BY organization_id LIMIT %(limit)s

-- name: prune_claims
-- Opening a set deletes its expired claims. A set that is in use is left for the next sweep.
SELECT count({schema}.open_claim_set(organization_id, name, now())) FROM (
    SELECT organization_id, name FROM {schema}.claim_sets WHERE next_expiry <= now()
    LIMIT %(batch)s FOR NO KEY UPDATE SKIP LOCKED
) AS due

-- name: prune_keys
-- Keys are kept for over a month, so that one can be refunded throughout a usual period.
WITH old AS (
    DELETE FROM {schema}.quota_keys WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM {schema}.quota_keys WHERE created_at < now() - interval '35 days'
        ORDER BY created_at LIMIT %(batch)s
    )) RETURNING true
) SELECT count(*) FROM old

-- name: delete_keys
WITH gone AS (
    DELETE FROM {schema}.quota_keys WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM {schema}.quota_keys WHERE counter_id = ANY (ARRAY(
            SELECT id FROM {schema}.quota_counters WHERE organization_id = %(id)s
        )) LIMIT %(batch)s
    )) RETURNING true
) SELECT count(*) FROM gone

-- name: prune_requests
-- An hour is far longer than any attempt of a call can be under way.
WITH old AS (
    DELETE FROM {schema}.claim_requests WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM {schema}.claim_requests WHERE created_at < now() - interval '1 hour'
        ORDER BY created_at LIMIT %(batch)s
    )) RETURNING true
) SELECT count(*) FROM old

-- name: prune_periods
WITH old AS (
    DELETE FROM {schema}.quota_periods WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM {schema}.quota_periods WHERE ends_at < now() - interval '25 months'
        ORDER BY ends_at LIMIT %(batch)s
    )) RETURNING true
) SELECT count(*) FROM old
