"""The scalar function f: the named ones, a caller's callables, and what is known of each."""
