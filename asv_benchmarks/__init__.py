"""Benchmarks for airspeed velocity. Every `setup` runs its code once, so that compilation is not timed."""
