"""Second-order models of f: their products, their matrix if they have one, and finer ones."""
