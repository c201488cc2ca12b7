"""Folds and validation rows: which there are, and whether each leaves enough to fit."""

import copy
from collections.abc import Mapping
from functools import reduce

import numpy as np

from sparkglm.arrays import Level
from sparkglm.data.holdout import Holdout
from sparkglm.data.layout import FOLD, VALIDATION, Layout
from sparkglm.data.merging import merge
from sparkglm.data.profile import Profile
from sparkglm.errors import DataError, counted, listed
from sparkglm.likelihood.encoding import Encoder
from sparkglm.likelihood.many_models import Splits
from sparkglm.likelihood.totals import Totals

MAX_FOLDS = 200
#: The fold of a row whose position could not be found.
UNPLACED = -1


def find_folds(profile: Profile, layout: Layout, holdout: Holdout) -> tuple[Level, ...]:
    for column in layout.having(VALIDATION):
        seen = profile.columns[column.key].range
        if not {seen.low, seen.high} <= {0, 1} or seen.low == seen.high:
            raise DataError(
                f'validationIndicatorCol needs both true and false (or 1 and 0), but "{column.name}" runs from '
                f"{seen.low:g} to {seen.high:g}. Mark the held-out rows as true, and the rest as false."
            )
    for column in layout.having(FOLD):
        levels = profile.columns[column.key].levels
        assert levels is not None
        folds = sorted(fold for fold, weight in levels.weights.items() if weight > 0)
        if holdout.column is None:
            if UNPLACED in levels.weights:
                raise DataError(
                    'foldAssignment="modulo" goes by position, but Spark gave the rows other partitions when it '
                    'computed them again, as it may after a shuffle. Use "random", or checkpoint the data first.'
                )
            if empty := sorted(set(range(holdout.count or 0)).difference(folds)):
                raise DataError(
                    f"nFolds={holdout.count} leaves fold {listed(empty, 5)} with none of the {counted(profile.kept)}. "
                    "Use fewer folds."
                )
        elif holdout.count not in (None, len(folds)):
            raise DataError(
                f'nFolds is {holdout.count}, but "{column.name}" has rows in {len(folds)} folds: {listed(folds, 8)}. '
                "Give every fold some rows, or leave nFolds out."
            )
        elif not 2 <= len(folds) <= MAX_FOLDS:
            raise DataError(
                f'foldCol needs 2 to {MAX_FOLDS} different values, but "{column.name}" has {len(folds):,}. '
                "For a column of group IDs, compute the fold as a column: id % 5, or on Spark pmod(hash(id), 5)."
            )
        return tuple(folds)
    return ()


def split_totals(by_group: Mapping[int, Totals], splits: Splits, encoder: Encoder) -> list[Totals]:
    """The totals of each split's training rows, which must be enough to fit."""
    for group, fold in enumerate(encoder.folds):
        if group not in by_group:
            raise DataError(f"Fold {listed([fold])} has only validation rows. Give every fold some training rows.")
    parts = ([by_group[group] for group in np.flatnonzero(groups).tolist()] for groups in splits.trains_on)
    # A merge changes its first argument.
    totals = [reduce(merge, others, copy.deepcopy(first)) if others else first for first, *others in parts]
    for split, total in enumerate(totals):
        if lacking := encoder.family.response.absent_outcomes(total.label_sum / total.weight):
            where = f"outside fold {listed([encoder.folds[split - 1]])}" if split else "outside the validation set"
            what = listed(encoder.classes[k] if encoder.classes else k for k in lacking)
            remedy = 'Spread it over the folds, as foldAssignment="stratified" does' if split else "Hold less of it out"
            raise DataError(
                f"The rows {where} have no label {what}, so no model can be fitted to them. "
                f"{remedy}, or merge that class with another."
            )
    return totals
