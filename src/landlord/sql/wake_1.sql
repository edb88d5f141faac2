-- For tables that the app owns. It touches no table, so a role that may write them needs no other right.
CREATE FUNCTION tenantry.wake() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_catalog.pg_notify('tenantry', '');
    RETURN NULL;
END $$;
