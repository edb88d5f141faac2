"""One scenario a file, found by being here: `idle.py` is `bench/run idle`.

A scenario has a docstring, whose first line is its help, and `run(bench: Bench) -> Iterator[Table]`.
It raises `Failure` when a proxy answers wrongly. With `BY_DEFAULT = False` it runs only when named.
"""
