"""The Django project under test. The examples of docs/python.md are appended to its files."""
