"""An online union-find: disjoint sets that are joined one pair at a time.

`classes` uses it for components, `groups` for groups of isoforms, and `joint` for loci. The sets are held in one array,
`parent`, which starts as 0, 1, 2, ... A set's root is its lowest member, and is its own parent.
"""

import numpy as np

from isoem.runtime.jit import inline


@inline
def find(parent: np.ndarray, member: int) -> int:
    """The root of the member's set. The path to it is halved on the way, which shortens later searches."""
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@inline
def union(parent: np.ndarray, a: int, b: int) -> None:
    """Join the sets of two members."""
    root_a = find(parent, a)
    root_b = find(parent, b)
    parent[max(root_a, root_b)] = min(root_a, root_b)


def roots(parent: np.ndarray) -> np.ndarray:
    """Each member's root. Being the lowest member, it does not depend on the order of the unions."""
    while True:
        grandparent = parent[parent]
        if np.array_equal(grandparent, parent):
            return parent
        parent = grandparent
