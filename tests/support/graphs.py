"""Hypergraphs as plain sets of sorted tuples, and cliques by brute force."""

from itertools import combinations

import numpy as np


def random_edges(k, vertices, density, seed):
    random = np.random.default_rng(seed)
    return {group for group in combinations(sorted(vertices), k) if random.random() < density}


def listed_check(edges):
    return lambda groups: [tuple(group) in edges for group in groups.tolist()]


def is_clique(edges, k, members):
    return not 0 < len(members) < k and all(group in edges for group in combinations(members, k))


def brute_force_size(edges, k, vertices):
    """List every clique of each size, from those of the size before."""
    cliques, size = [group for group in combinations(sorted(vertices), k) if group in edges], 0
    while cliques:
        size = len(cliques[0])
        larger = ((*clique, vertex) for clique in cliques for vertex in vertices if vertex > clique[-1])
        cliques = [clique for clique in larger if is_clique(edges, k, clique)]
    return size
