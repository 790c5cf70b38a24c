"""Minimum-degree ordering and symbolic factorization of a graph, done once in NumPy.

Eliminating a node joins all its remaining neighbours to each other, and each new edge is a block of fill-in.
To keep the fill-in small, nodes with the fewest neighbours go first. This is scheme 2 of Tinney and Walker
(Proc. IEEE 55, 1967). As in Liu's multiple minimum degree (ACM Trans. Math. Software 11, 1985), each round
eliminates several nodes that are not adjacent. The elimination tree is then shallow, and many nodes can be
eliminated in parallel.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

# A round eliminates nodes whose degree is at most this multiple of the minimum degree, plus one. Against
# strict minimum degree, that gives far fewer levels for a little more fill-in.
_DEGREE_TOLERANCE = 1.2
# Any round may eliminate a node of this degree or less, since that raises the degree of no other node.
_CHAIN_DEGREE = 2


@dataclass(frozen=True, eq=False)
class Pattern:
    """The sparsity pattern of a block factorization, with its fill-in.

    Edge `e` stands for the lower block (row[e], column[e]) and for the upper block opposite it. The edges are
    sorted by column, then by row. A matrix is stored as one array of blocks, and a "slot" is an index into
    that array.

    Attributes:
        level: Each node's height in the elimination tree. Lower levels are eliminated first, and the nodes of
            one level do not depend on each other.
        row: The node of each edge that is eliminated later.
        column: The node of each edge that is eliminated first.
    """

    level: Int[np.ndarray, "node"]
    row: Int[np.ndarray, "edge"]
    column: Int[np.ndarray, "edge"]

    def edge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the index of the edge between nodes a[i] and b[i], which may come in either order."""
        size, a_first = len(self.level), self.level[a] < self.level[b]
        column, row = np.where(a_first, a, b).astype(np.int64), np.where(a_first, b, a)
        return np.searchsorted(self.column * size + self.row, column * size + row)

    def slot(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return the slot of each block (row[i], column[i]), which must be in the pattern.

        The diagonal blocks are stored first, by node. Then come the lower blocks, and last the upper blocks,
        both by edge.
        """
        upper = self.level[row] < self.level[column]
        return np.where(row == column, row, len(self.level) + self.edge(row, column) + upper * len(self.row))

    def slot_count(self, symmetric: bool) -> int:
        """Return the number of slots of a matrix. A symmetric matrix stores no upper blocks.

        The count includes one spare slot at the end, which the padding operations of a plan read and write.
        """
        return len(self.level) + len(self.row) * (1 if symmetric else 2) + 1

    def parents(self, of_roots: int) -> Int[np.ndarray, "node"]:
        """Return each node's parent in the elimination tree: its later neighbour that is eliminated first."""
        parent, latest_first = np.full(len(self.level), of_roots), np.argsort(-self.level[self.row])
        parent[self.column[latest_first]] = self.row[latest_first]
        return parent

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return every ordered pair of edges that share a column, as two arrays of edge indices.

        Eliminating that column updates one block for each pair (left, right): block (row[left], row[right]).
        """
        degree = np.bincount(self.column, minlength=len(self.level))
        column_start = np.cumsum(degree) - degree
        partners = degree[self.column]  # an edge pairs with each edge of its column, itself included
        left = np.repeat(np.arange(len(self.row)), partners)
        offset = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
        return left, column_start[self.column[left]] + offset


def symbolic_factorization(size: int, a: np.ndarray, b: np.ndarray, last: np.ndarray) -> Pattern:
    """Order a graph by multiple minimum degree, and return the pattern of its factorization.

    Args:
        size: The number of nodes.
        a, b: The two nodes of each edge. Repeated edges and loops are ignored.
        last: A boolean mask of the nodes that must be eliminated after all the others.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(a.tolist(), b.tolist(), strict=True):
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)

    level = [0] * size
    for remaining in (np.flatnonzero(~last).tolist(), np.flatnonzero(last).tolist()):
        while remaining:
            remaining.sort(key=lambda node: len(neighbours[node]))
            max_degree = max(_CHAIN_DEGREE, _DEGREE_TOLERANCE * len(neighbours[remaining[0]]) + 1)
            adjacent: set[int] = set()  # the neighbours of the nodes that this round has eliminated
            postponed = []
            for node in remaining:
                clique = neighbours[node]
                if node in adjacent or len(clique) > max_degree:
                    postponed.append(node)
                    continue
                adjacent |= clique
                for other in clique:  # the neighbours become a clique, whose new edges are the fill-in
                    neighbours[other] |= clique
                    neighbours[other] -= {node, other}
                    level[other] = max(level[other], level[node] + 1)
            remaining = postponed

    # Each node still has the neighbours that it had when it was eliminated. They are the rows of its column.
    row = np.array([other for clique in neighbours for other in sorted(clique)], dtype=np.int64)
    column = np.repeat(np.arange(size), [len(clique) for clique in neighbours])
    return Pattern(np.array(level), row, column)
