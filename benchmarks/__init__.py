"""Benchmarks. They run the installed command, and rewrite their tables in docs/."""
