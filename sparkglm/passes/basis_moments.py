"""The second moments of each smooth's basis, from which its spread over the rows follows for any coefficients."""

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats
from sparkglm.design.blocks import SparseBlock
from sparkglm.passes.encoding import Batch
from sparkglm.passes.source import Kernel


@dataclass(frozen=True)
class BasisMoments(Kernel):
    """The total weight, and XᵀWX of each curve: one for a term, or one for each level of its `by`."""

    def __call__(self, batch: Batch) -> tuple[float, list[Floats]]:
        design, grams = self.encoder.design, []
        for term, span in design.placed_terms:
            ((block, _),) = batch.matrix.plain.select(np.r_[span]).parts
            if isinstance(block, SparseBlock):
                gram = (block.weighted_transpose(batch.weight) @ block.by_row).tocsr()
                size = gram.shape[0] // len(design.piece_labels(term))
                grams += [gram[at : at + size, at : at + size].toarray() for at in range(0, gram.shape[0], size)]
            else:
                grams.append(block.gram(batch.weight))
        return float(batch.weight.sum()), grams

    @property
    def result_bytes(self) -> int:
        design = self.encoder.design
        return sum(8 * (s.stop - s.start) ** 2 // len(design.piece_labels(term)) for term, s in design.placed_terms)
