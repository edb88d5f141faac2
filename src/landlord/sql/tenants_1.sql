CREATE TABLE tenantry.tenants (
    id text COLLATE "C" PRIMARY KEY
        CONSTRAINT id_is_1_to_63_lower_case_letters_digits_dashes_or_underscores
        CHECK (id ~ '^[a-z0-9_-]+$' AND length(id) <= 63)
        CONSTRAINT www_is_the_central_site_and_cannot_be_a_tenant CHECK (id <> 'www'),
    name text,
    status text NOT NULL DEFAULT 'active'
        CONSTRAINT status_is_active_suspended_maintenance_or_pending
        CHECK (status IN ('active', 'suspended', 'maintenance', 'pending')),
    plan text,
    upstream text,
    dsn text,
    settings jsonb NOT NULL DEFAULT '{}',
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE tenantry.domains (
    domain text COLLATE "C" PRIMARY KEY,
    tenant_id text COLLATE "C" NOT NULL REFERENCES tenantry.tenants ON UPDATE CASCADE ON DELETE CASCADE,
    is_primary boolean NOT NULL DEFAULT false
);
CREATE INDEX ON tenantry.domains (tenant_id);

-- A domain without its spelling, and backwards, so that all names under one parent lie together.
CREATE FUNCTION tenantry.domain_key(domain text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT reverse(rtrim(split_part(lower(btrim(domain, E' \t\r\n')), ':', 1), '.'))
$$;
CREATE INDEX ON tenantry.domains (tenantry.domain_key(domain));

CREATE FUNCTION tenantry.touch() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.updated_at := now();
    RETURN NEW;
END $$;
CREATE TRIGGER touch BEFORE UPDATE ON tenantry.tenants FOR EACH ROW EXECUTE FUNCTION tenantry.touch();

-- Which transaction changed which tenant. A null tenant means that any may have changed.
CREATE TABLE tenantry.changes (
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    tenant_id text,
    logged_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX ON tenantry.changes (xid);

-- One row: the newest transaction whose changes were pruned.
CREATE TABLE tenantry.pruned (through xid8 PRIMARY KEY);
INSERT INTO tenantry.pruned VALUES ('0');

-- Its argument names the column that holds the tenant's id. It runs as its owner, so that an app's
-- role needs rights on the two tables alone.
CREATE FUNCTION tenantry.log_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('INSERT INTO tenantry.changes (tenant_id) ' || CASE TG_OP
        WHEN 'INSERT' THEN 'SELECT %1$I FROM new_rows'
        WHEN 'DELETE' THEN 'SELECT %1$I FROM old_rows'
        WHEN 'UPDATE' THEN 'SELECT %1$I FROM old_rows UNION SELECT %1$I FROM new_rows'
        ELSE 'VALUES (NULL)'
    END, TG_ARGV[0]);
    PERFORM pg_notify('tenantry', '');
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION tenantry.log_change() FROM PUBLIC;

DO $$
DECLARE
    t record;
BEGIN
    FOR t IN SELECT * FROM
        (VALUES ('tenants', 'id'), ('domains', 'tenant_id')) AS tables (name, id_column),
        (VALUES ('insert', 'REFERENCING NEW TABLE AS new_rows'),
                ('update', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows'),
                ('delete', 'REFERENCING OLD TABLE AS old_rows'),
                ('truncate', '')) AS operations (operation, transitions)
    LOOP
        EXECUTE format(
            'CREATE TRIGGER tenantry_%1$s AFTER %1$s ON tenantry.%2$I %3$s
                 FOR EACH STATEMENT EXECUTE FUNCTION tenantry.log_change(%4$L);
             ALTER TABLE tenantry.%2$I ENABLE ALWAYS TRIGGER tenantry_%1$s',
            t.operation, t.name, t.transitions, t.id_column);
    END LOOP;
END $$;

-- The tenants changed by transactions that the caller's snapshot sees and `seen` did not. Unlike a
-- sequence or a time, a snapshot cannot skip a transaction that commits late.
CREATE FUNCTION tenantry.changed_since(seen pg_snapshot) RETURNS SETOF text
LANGUAGE plpgsql STABLE ROWS 10 SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
        SELECT tenant_id FROM tenantry.changes
        WHERE xid >= pg_snapshot_xmax(seen) AND xid < pg_snapshot_xmax(pg_current_snapshot())
        UNION
        SELECT tenant_id FROM tenantry.changes WHERE xid = ANY (ARRAY(SELECT pg_snapshot_xip(seen)))
        UNION
        SELECT NULL FROM tenantry.pruned
        WHERE through >= pg_snapshot_xmin(seen) AND through < pg_snapshot_xmax(pg_current_snapshot());
END $$;

-- Changes whenever the log may have a gap: after a restart, a failover, a restore, or triggers that
-- were switched off. Null while a trigger is missing or off, as in the middle of a restore.
CREATE FUNCTION tenantry.epoch() RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
            (SELECT oid FROM pg_database WHERE datname = current_database()),
            string_agg(oid || '.' || xmin, ' ' ORDER BY oid))
        FROM pg_trigger
        WHERE tgrelid IN (to_regclass('tenantry.tenants'), to_regclass('tenantry.domains'))
            AND tgfoid = to_regproc('tenantry.log_change') AND tgenabled <> 'D'
        HAVING count(*) = 8
    );
END $$;

-- Runs as its owner, so that a node's role needs only SELECT. Rows "from the future" come from a
-- dump of another cluster.
CREATE FUNCTION tenantry.prune() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    WITH gone AS (
        DELETE FROM tenantry.changes
        WHERE logged_at < now() - interval '1 hour'
            AND (xid < pg_snapshot_xmin(pg_current_snapshot()) OR xid >= pg_snapshot_xmax(pg_current_snapshot()))
        RETURNING xid
    ), newest AS (
        SELECT xid FROM gone WHERE xid < pg_snapshot_xmin(pg_current_snapshot()) ORDER BY xid DESC LIMIT 1
    )
    UPDATE tenantry.pruned SET through = newest.xid FROM newest
    WHERE through < newest.xid OR through >= pg_snapshot_xmax(pg_current_snapshot())
$$;
