import numpy as np

from sparkglm.data.columns import Chunk, Coded
from sparkglm.data.sampling import Reservoir


def test_a_piece_of_the_sample_carries_only_its_own_levels():
    size = 5000
    levels, number = [f"L{i}" for i in range(size)], np.arange(size)
    codes = np.where(number % 9 == 0, size, number).astype(np.uint16)
    reservoir = Reservoir(partition=0)
    reservoir.add(Chunk(size, {"g": Coded(codes, levels), "number": number}), budget=400)
    pieces = [piece.columns for _, piece in reservoir.pieces()]
    assert len(pieces) > 3
    for piece in pieces:
        want = [f"L{i}" if i % 9 else None for i in piece["number"]]
        assert [[*piece["g"].levels, None][code] for code in piece["g"].codes] == want
        assert set(piece["g"].levels) == set(want) - {None}
