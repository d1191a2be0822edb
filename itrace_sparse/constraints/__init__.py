"""General constraints, as an augmented Lagrangian around the bounded solver. docs/method.md has the account.

The loop sees one objective after another. `rounds.py` says when each is over, and what the next one is.
"""
