"""The tests that `check_derivatives` makes."""
