"""The database engine, which Django loads from ``base``."""
