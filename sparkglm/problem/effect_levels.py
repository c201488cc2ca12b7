"""What passes must find before effects are fitted: an interaction's cells, separated levels, and the size of it all."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from sparkglm.arrays import Floats, Ints
from sparkglm.data.columns import Chunk
from sparkglm.data.layout import LABEL
from sparkglm.data.plans import STORED_ROWS, Plan, StoredRows, ask, together
from sparkglm.data.xxhash import hash_longs
from sparkglm.errors import DataError, ParamError, SeparationWarning, counted, listed, warn
from sparkglm.expressions.syntax import show_value
from sparkglm.likelihood.encoding import Encoder
from sparkglm.linalg.cholesky import MAX_GRAM_WIDTH
from sparkglm.problem.effects import MAX_VALUES, DistinctNumbers, too_many_values
from sparkglm.problem.problem import Problem
from sparkglm.terms.effect_columns import separated_rows
from sparkglm.terms.effects import Effect

#: The pairs of levels that rows share, and the levels times the dense columns. The driver holds a few copies of each.
MAX_PAIRS, MAX_BORDER = 30_000_000, 50_000_000
#: For a robust covariance, a pass carries every level's mean of every column.
MAX_LEVEL_MEANS = 12_000_000
_PAIRS_IN_SAMPLE = 1 << 16


@dataclass(frozen=True)
class _FindCells:
    effect: Effect
    encoder: StoredRows = STORED_ROWS
    result_bytes: int = 8 * MAX_VALUES

    def __call__(self, chunk: Chunk) -> DistinctNumbers:
        return DistinctNumbers.of(self.effect.combined(chunk))


@dataclass(frozen=True)
class _SamplePairs:
    """The distinct pairs of levels whose hash is a multiple of `step`."""

    effects: tuple[Effect, ...]
    step: int
    encoder: StoredRows = STORED_ROWS
    result_bytes: int = 8 * _PAIRS_IN_SAMPLE

    def __call__(self, chunk: Chunk) -> DistinctNumbers:
        codes = [effect.codes(chunk) + (number << 32) for number, effect in enumerate(self.effects)]
        hashes = np.concatenate([hash_longs(a, seeds=hash_longs(b)) for a, b in combinations(codes, 2)])
        return DistinctNumbers.of(hashes[hashes % self.step == 0])


@dataclass(frozen=True)
class _CountEnds:
    """For each absorbed effect, (3, levels): the rows whose label has a link of −∞, a finite one, and +∞."""

    model: Encoder
    encoder: StoredRows

    def __call__(self, chunk: Chunk) -> list[Ints]:
        design = self.model.design
        chunk = chunk.take(~left_out) if (left_out := separated_rows(design, chunk)).any() else chunk
        eta = self.model.family.link.link(self.model.observed(chunk).y)
        end = 1 + np.isposinf(eta) - 1 * np.isneginf(eta)
        absorbed = design.absorbed_effects
        return [np.bincount(end * e.size + e.codes(chunk), None, 3 * e.size).reshape(3, -1) for e in absorbed]

    @property
    def result_bytes(self) -> int:
        return 24 * sum(effect.size for effect in self.model.design.effects)


def with_levels(problem: Problem) -> Plan[Problem]:
    effects = problem.encoder.design.effects
    crossed = [effect for effect in effects if len(effect.factors) > 1]
    cells = iter((yield from together(*(ask(_FindCells(effect)) for effect in crossed))))
    effects = tuple(replace(own, cells=next(cells).values) if len(own.factors) > 1 else own for own in effects)
    # A sample has too few rows for each level to be of use.
    problem = replace(problem.with_effects(effects), sample=None, on_last_pass=None)
    _check_sizes(problem)
    yield from _check_pairs(effects, problem.source.rows)
    return (yield from _without_separated(problem))


def _check_sizes(problem: Problem) -> None:
    design, family = problem.encoder.design, problem.encoder.family
    names, sizes = [effect.name for effect in design.effects], [own.size * own.width for own in design.effects]
    if sum(sizes) > MAX_VALUES:
        raise too_many_values(names, f"at least {sum(sizes):,}")
    if sum(sizes) * (design.dense_width + len(design.terms)) > MAX_BORDER:
        raise DataError(
            f"The effects of {listed(names)} have {sum(sizes):,} values, beside {design.dense_width:,} numeric columns "
            f"and factors. The limit for the product is {MAX_BORDER:,}. Drop terms, or pool the rare levels."
        )
    if problem.settings.covariance != "model" and sum(sizes) * design.width > MAX_LEVEL_MEANS:
        raise DataError(
            f"A robust covariance needs the mean of each of {design.width:,} columns in each of {sum(sizes):,} levels, "
            f"and the limit for the product is {MAX_LEVEL_MEANS:,}. Absorb the other factors too, or drop terms."
        )
    label = problem.profile.columns[problem.encoder.layout.having(LABEL)[0].key]
    if design.has_random and (unknown := family.auxiliaries(has_zeros=label.range.low == 0)):
        raise ParamError(
            f"With random effects, {' and '.join(own.name for own in unknown)} cannot be estimated by maximum "
            "likelihood. Give theta or variancePower a value, and leave dispersionMethod out."
        )
    random = [effect for effect in design.effects if effect.is_random]
    if random and (others := sum(sizes) - max(sizes) + design.width) > MAX_GRAM_WIDTH:
        raise DataError(
            f'With random effects, only the largest factor, "{names[int(np.argmax(sizes))]}", may have any number of '
            f"levels. The others and the terms have {others:,} columns, and the limit is {MAX_GRAM_WIDTH:,}. Pool the "
            "rare levels, or absorb every factor."
        )
    for effect in random:
        if effect.size < 2:
            raise DataError(f'"{effect.name}" has one level, which says nothing of a variance. Leave its effect out.')
        if family.quadratic and family.estimates_dispersion and effect.size * effect.width >= problem.profile.count:
            raise DataError(
                f'"{effect.name}" has {effect.size * effect.width:,} random effects for '
                f"{counted(problem.profile.count)}, so their variance cannot be told from the residual's. Use fewer "
                "slopes or larger groups."
            )


def _check_pairs(effects: tuple[Effect, ...], rows: int) -> Plan[None]:
    bound = sum(min(rows, a.size * b.size) for a, b in combinations(effects, 2))
    if bound > MAX_PAIRS:
        step = bound // _PAIRS_IN_SAMPLE + 1
        if (pairs := step * len((yield from ask(_SamplePairs(effects, step))).values)) > MAX_PAIRS:
            raise DataError(
                f"The rows join about {pairs:,} pairs of levels of {listed(effect.name for effect in effects)}, and "
                f"the limit is {MAX_PAIRS:,}. Leave out a factor, or pool its levels."
            )


def _without_separated(problem: Problem) -> Plan[Problem]:
    """As in fixest, the rows of a level whose labels are all at one end of their range say nothing of the rest.

    Leaving them out can separate a level of another factor, so the search is repeated.
    """
    encoder, left_out = problem.encoder, 0
    has_infinite_end = np.isinf(_link_of_ends(problem)).any()
    while has_infinite_end and encoder.design.has_absorbed:
        counts = yield from ask(_CountEnds(encoder, StoredRows(family=encoder.family)))
        found = [np.flatnonzero((own[1] == 0) & (own[::2] == 0).any(axis=0)) for own in counts]
        if any(len(levels) == own.shape[1] for own, levels in zip(counts, found, strict=True)):
            raise DataError(
                "The labels are the same within each absorbed level, so nothing is left to fit. Absorb less."
            )
        each = (levels if len(levels) else None for levels in found)
        effects = (own if own.is_random else replace(own, separated=next(each)) for own in encoder.design.effects)
        encoder = (problem := problem.with_effects(tuple(effects))).encoder
        left_out = problem.source.rows - int(counts[0].sum())
        if not any(own[:, levels].any() for own, levels in zip(counts, found, strict=True)):
            break
    for effect in (effect for effect in encoder.design.effects if effect.separated is not None):
        assert effect.separated is not None
        firsts = zip(*(own[effect.separated[:4]].tolist() for own in effect.labels()), strict=True)
        labels = [":".join(map(show_value, own)) for own in firsts]
        warn(
            f'"{effect.name}" has {counted(len(effect.separated), "level")} whose effect is infinite, such as '
            f"{listed(labels)}, because the labels never vary from their bound. The fit leaves out {counted(left_out)} "
            "in all, and predicts null for them.",
            SeparationWarning,
        )
    return problem


def _link_of_ends(problem: Problem) -> Floats:
    encoder = problem.encoder
    seen = problem.profile.columns[encoder.layout.having(LABEL)[0].key].range
    with np.errstate(all="ignore"):
        ends = (0.0, 1.0) if encoder.family.response.has_classes else (seen.low, seen.high)
        return encoder.family.link.link(np.array(ends))
