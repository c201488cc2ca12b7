import numpy as np
from scipy import sparse

from sparkglm.data.columns import Chunk, Coded, Vectors
from sparkglm.data.fingerprint import fingerprint

X, V = np.array([1.0, -2.0, 0.0, 4.0]), np.array([[0, 1.5], [0, 0], [2, 0], [-1, 3]])


def mark(x=X, v=V, codes=(0, 1, 1, 2), levels=("a", "b")):
    return fingerprint(
        Chunk(len(x), {"x": x, "v": Vectors(v, np.full(len(x), 2)), "g": Coded(np.array(codes), list(levels))})
    )


def test_storage_order_and_blocking_do_not_matter():
    assert mark(X.astype(np.int8), sparse.csr_matrix(V, dtype=np.float32), (1, 0, 0, 2), ("b", "a")) == mark()
    assert mark(np.where(X == 0, -0.0, X)) == mark()
    assert (mark(X[:1:-1], V[:1:-1], (2, 1)) + mark(X[:2], V[:2], (0, 1))) % 2**64 == mark()


def test_signs_and_which_values_share_a_row_do():
    others = [mark(-X), mark(X[::-1]), mark(v=V[:, ::-1]), mark(v=V[::-1]), mark(codes=(1, 0, 1, 2)), mark(-X, -V)]
    assert len({mark(), *others}) == 7
