-- For a database that is shared with other applications or stacks.

CREATE TABLE managed_roles (
    name      text PRIMARY KEY,
    purpose   text NOT NULL,
    reset_for text NOT NULL
);
COMMENT ON TABLE managed_roles IS 'The database roles that `migrate` has set up.';
COMMENT ON COLUMN managed_roles.reset_for IS
    'The newest migration of the release that last took all rights away and granted its own. '
    'Only a newer release does so again, so an older one cannot revoke what a newer one needs.';

CREATE TABLE owning_stack (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    name      text NOT NULL
);
COMMENT ON TABLE owning_stack IS
    'The deployed stack that uses this schema. It keeps a second one from using it by mistake.';
