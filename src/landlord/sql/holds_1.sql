-- A row stays until its node stops cleanly: one that is cut off goes on serving from memory.
CREATE TABLE tenantry.nodes (
    id text PRIMARY KEY,
    name text NOT NULL,
    version text NOT NULL,
    -- Where `pid` has its meaning: one boot of one machine, and one PID namespace.
    machine text,
    pid integer NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    seen_at timestamptz NOT NULL DEFAULT now(),
    -- The holds under which this node has no request in flight.
    holding bigint[] NOT NULL
);

-- A hold ends only when its row is deleted, so that running out and switching cannot both happen.
CREATE TABLE tenantry.holds (
    tenant_id text COLLATE "C" PRIMARY KEY,
    id bigint GENERATED ALWAYS AS IDENTITY,
    mover text,
    expires_at timestamptz NOT NULL
);

-- Moves that have switched, but whose fence is not yet permanent. `dsn` is the tenant's old column.
CREATE TABLE tenantry.unfinished_moves (
    mover text PRIMARY KEY,
    tenant_id text COLLATE "C" NOT NULL,
    dsn text,
    switched_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

CREATE FUNCTION tenantry.announce_hold() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('tenantry_holds', '');
    RETURN NULL;
END $$;
CREATE TRIGGER announce AFTER INSERT OR DELETE ON tenantry.holds
    FOR EACH ROW EXECUTE FUNCTION tenantry.announce_hold();

-- What nodes call runs as its owner, so that a node's role needs no right on these tables.
CREATE FUNCTION tenantry.current_holds() RETURNS TABLE (id bigint, tenant_id text, has_run_out boolean)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT id, tenant_id, expires_at <= statement_timestamp() FROM tenantry.holds
$$;

CREATE FUNCTION tenantry.heartbeat(id text, name text, version text, machine text, pid integer, holding bigint[])
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM tenantry.holds WHERE tenant_id IN (
        SELECT tenant_id FROM tenantry.holds WHERE expires_at <= clock_timestamp() FOR UPDATE SKIP LOCKED);
    INSERT INTO tenantry.nodes (id, name, version, machine, pid, holding) VALUES ($1, $2, $3, $4, $5, $6)
    ON CONFLICT (id) DO UPDATE SET seen_at = now(), holding = excluded.holding;
$$;

CREATE FUNCTION tenantry.nodes_on(machine text) RETURNS TABLE (id text, pid integer)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT id, pid FROM tenantry.nodes WHERE machine = $1
$$;

CREATE FUNCTION tenantry.sign_off(id text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM tenantry.nodes WHERE id = $1
$$;
