"""The second moments of each smooth's basis, from which its variance over the rows follows for any coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from sparkglm.arrays import Floats
from sparkglm.data.plans import Plan, ask
from sparkglm.likelihood.encoding import Batch, Encoder, Kernel
from sparkglm.linalg.blocks import SparseBlock
from sparkglm.problem.basis_sums import term_block


@dataclass(frozen=True)
class BasisMoments(Kernel):
    """The total weight, and XᵀWX of each curve: one for a term, or one for each level of its `by`."""

    def __call__(self, batch: Batch) -> tuple[float, list[Floats]]:
        design, grams = self.encoder.design, []
        for term, span in design.curves:
            block = term_block(batch, span)
            if isinstance(block, SparseBlock):
                gram = (block.weighted_transpose(batch.weight) @ block.by_row).tocsr()
                size = gram.shape[0] // len(design.curve_labels(term))
                grams += [gram[at : at + size, at : at + size].toarray() for at in range(0, gram.shape[0], size)]
            else:
                grams.append(block.gram(batch.weight))
        return float(batch.weight.sum()), grams

    @property
    def result_bytes(self) -> int:
        design = self.encoder.design
        return sum(8 * (s.stop - s.start) ** 2 // len(design.curve_labels(term)) for term, s in design.curves)


def basis_moments(encoder: Encoder) -> Plan[dict[str, Floats]]:
    """By each curve's label, the weighted mean products of its columns."""
    if not (curves := encoder.design.curves):
        return {}
    weight, grams = yield from ask(BasisMoments(encoder))
    labels = [label for term, _ in curves for label in encoder.design.curve_labels(term)]
    return {label: gram / weight for label, gram in zip(labels, grams, strict=True)}
