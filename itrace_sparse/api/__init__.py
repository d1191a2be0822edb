"""The front doors: they check arguments, and assemble a run from parts."""
