"""Nested dissection by METIS, which the extra `direct` brings."""

import numpy as np

from .tree import Tree

# Dissection halves the work on a large solid, and takes about this much for each entry of the graph.
_WORK_PER_ENTRY = 1500


def dissected(tree: Tree) -> Tree:
    """A cheaper tree for the same graph, if one is worth looking for and is found."""
    if tree.factor_work <= 2 * _WORK_PER_ENTRY * (tree.graph.columns.size + 10 * tree.graph.rows):
        return tree
    try:
        from pymetis import CSRAdjacency, nested_dissection, zero_copy_dtype
    except ImportError:  # it is missing, or old
        return tree
    graph = CSRAdjacency(*(part.astype(zero_copy_dtype()) for part in tree.graph))
    other = Tree(tree.graph, np.array(nested_dissection(graph)[0], np.int64), tree.block)
    return other if other.factor_work < tree.factor_work else tree
