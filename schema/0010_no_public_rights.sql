-- Postgres lets everyone execute a new function. With follow_organization, which runs as the owner,
-- any login could have attached it to a temporary table and so run its own code as the owner.
-- This covers the functions of the first release. `migrate` does the same for each new one.
--
-- The roles that use these functions today keep them, so that the previous release goes on working
-- between this migration and the update of the roles.

DO $$
DECLARE
    for_reading constant text := 'iso_seconds, iso_microseconds';
    for_writing constant text :=
        'limit_waits, take_lock, as_entitlement, subscriptions_of, open_account, '
        'save_subscription, save_entitlement, append_audit, save_change';
    holder record;
BEGIN
    EXECUTE format('REVOKE ALL ON FUNCTION follow_organization, %s, %s FROM PUBLIC',
                   for_reading, for_writing);
    FOR holder IN
        SELECT grantee::regrole AS role, bool_or(privilege_type = 'UPDATE') AS writes
        FROM pg_class, aclexplode(relacl)
        WHERE oid IN ('entitlement_answers'::regclass, 'plan_entitlements'::regclass)
          AND grantee NOT IN (0, relowner)  -- 0 stands for PUBLIC
        GROUP BY grantee
    LOOP
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', for_reading, holder.role);
        IF holder.writes THEN
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', for_writing, holder.role);
        END IF;
    END LOOP;
END $$;
