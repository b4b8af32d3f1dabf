"""An equation for each state, by the pattern of a sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsopt.model.matrices import Array, Matrix


def matched_rows(pattern: Matrix) -> Array:
    """The row of each column in a maximum matching of a square pattern; −1 for a column that gets none.

    It is found as a flow, since SciPy's `maximum_bipartite_matching` takes minutes on a shuffled cascade.
    """
    n, (rows, columns) = pattern.shape[0], pattern.nonzero()
    each, source, sink = np.arange(n), 2 * n, 2 * n + 1
    tails = np.concatenate([np.full(n, source), rows, n + each]).astype(np.int32)
    heads = np.concatenate([each, n + columns, np.full(n, sink)]).astype(np.int32)
    network = sparse.csr_array((np.ones(tails.size, np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    flow = sparse.coo_array(csgraph.maximum_flow(network, source, sink).flow)
    used, found = (flow.data > 0) & (flow.row < n), np.full(n, -1)
    found[flow.col[used] - n] = flow.row[used]
    return found
