"""Django backends that look up the current tenant each time they are used."""
