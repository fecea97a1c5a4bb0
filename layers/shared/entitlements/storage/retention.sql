-- name: event_ids
-- People can resend an event from Stripe for 30 days, and it must still be a duplicate.
DELETE FROM {schema}.processed_events WHERE id = ANY (ARRAY(
    SELECT id FROM {schema}.processed_events WHERE processed_at < now() - interval '90 days'
    ORDER BY processed_at LIMIT %(batch)s
)) RETURNING true

-- name: failed_events
-- Their bodies hold personal data. Reconcile fixes what they would have changed.
DELETE FROM {schema}.failed_events WHERE id = ANY (ARRAY(
    SELECT id FROM {schema}.failed_events WHERE first_failed_at < now() - interval '30 days'
    ORDER BY first_failed_at LIMIT %(batch)s
)) RETURNING true
