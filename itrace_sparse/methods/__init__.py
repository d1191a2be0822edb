"""Step computation: I-TRACE and its relatives."""
