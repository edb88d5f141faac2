-- Only into an empty landlord, so that a tenant that you delete stays deleted.
INSERT INTO tenantry.tenants (id, name)
SELECT * FROM (VALUES ('acme', 'Acme'), ('globex', 'Globex')) AS samples
WHERE NOT EXISTS (SELECT FROM tenantry.tenants);
