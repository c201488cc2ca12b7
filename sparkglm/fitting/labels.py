"""What the label's values mean."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparkglm.design.columns import Level
from sparkglm.design.syntax import show_value
from sparkglm.errors import DataError, DataWarning, ParamError, counted, listed
from sparkglm.families.base import Family
from sparkglm.families.registry import FamilySpec, build_family
from sparkglm.fitting.checks import MAX_CLASSES, too_many_levels, warn
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.layout import LABEL, Layout
from sparkglm.passes.profile import ColumnProfile, Profile


def find_level(wanted: Level, levels: list[Level]) -> Level | None:
    """The level that the user means: 2 and "2" name the same one, as do True and "true"."""
    if wanted in levels:
        return levels[levels.index(wanted)]
    text = show_value(wanted)
    return next((v for v in levels if show_value(v) == (text.upper() if isinstance(v, bool) else text)), None)


def label_values(found: ColumnProfile) -> list[Level]:
    """The label's distinct values in order, or as many of them as the scan kept."""
    if found.levels is not None:
        return sorted(level for level, weight in found.levels.weights.items() if weight > 0)
    assert found.distinct is not None
    return found.distinct.values.tolist()


def find_classes(profile: Profile, layout: Layout, family: Family, order: tuple[Level, ...]) -> tuple[Level, ...]:
    """The label's classes, the event last; () if it is a number, a proportion or counts."""
    labels = layout.having(LABEL)
    if family.response == "survival":
        return _event_codes(profile.columns[labels[0].key], labels[0].name)
    if family.response not in ("binary", "classes"):
        if (edge := profile.columns[labels[0].key].range.high) == family.domain.low:
            raise DataError(
                f'The label "{labels[0].name}" is {edge:g} in every row, which {family.title} cannot fit. '
                "Check the label, and the filters that lead to it."
            )
        return ()
    if layout.labels_are_counts:
        for column in labels:
            if profile.columns[column.key].range.high == 0:
                raise DataError(f'"{column.name}" is 0 in every row. {family.title} needs every outcome to occur.')
        return () if family.response == "binary" else tuple(column.name for column in labels)
    name, found = labels[0].name, profile.columns[labels[0].key]
    values = label_values(found)
    shown = listed(values, 6)
    is_share = found.levels is None and not found.outside
    if is_share and not order and not set(values) <= {0, 1}:
        return ()
    if len(values) == 1:
        wanted = "both outcomes" if family.response == "binary" else "two classes or more"
        raise DataError(
            f'{family.title} needs {wanted}, but the label "{name}" is {shown} in every row. '
            "Check the label, and the filters that lead to it."
        )
    if len(values) > MAX_CLASSES:
        raise too_many_levels(labels[0], f"{len(values):,} classes, and the limit is {MAX_CLASSES}")
    if len(values) > 2 and family.response == "binary":
        outside = f", {counted(found.outside)} outside [0, 1]" if found.outside else ""
        raise DataError(
            f'{family.title} needs a label with two values, or a proportion, but "{name}" has {shown}{outside}. '
            f"Compare it with a value, as in I({name} == ...), give counts as cbind(successes, failures), "
            'or use family="multinomial".'
        )
    if not order and family.is_ordered and isinstance(values[0], str):
        warn(
            f'The classes of "{name}" are taken in the order {listed(values, 30)}. To change it, set labelOrder.',
            DataWarning,
        )
    if not order:
        return tuple(values)
    ordered = [find_level(level, values) for level in order]
    if len(ordered) != len(values) or set(ordered) != set(values):
        raise ParamError(f'labelOrder is {listed(order)}, but the label "{name}" has {shown}. List each class once.')
    return tuple(level for level in ordered if level is not None)


def _event_codes(found: ColumnProfile, name: str) -> tuple[Level, ...]:
    """(1, 2) if 2 marks an event, as R allows; () if 1 does."""
    values = label_values(found)
    if values == [0]:
        raise DataError(f'"{name}" marks no events, so there is nothing to fit. It should be 1 or true for an event.')
    if values in ([1, 2], [2]):
        return (1.0, 2.0)
    if not set(values) <= {0, 1}:
        raise DataError(
            f'The event "{name}" must be 0 or 1, false or true, or 1 or 2, but has {listed(values, 6)}. '
            f"Compare it with the value that marks an event, as in Surv(time, {name} == ...)."
        )
    return ()


def settle_family(
    spec: FamilySpec, profile: Profile, layout: Layout, classes: tuple[Level, ...], penalized: bool
) -> FamilySpec:
    spreads = [profile.columns[column.key].spread for column in layout.having(LABEL)]
    deviations = [spread.deviation for spread in spreads if spread]
    shape = build_family(spec).settled(len(classes) or len(spreads), penalized, deviations)
    return replace(spec, shape=shape)


def mean_label(profile: Profile, encoder: Encoder) -> Any:
    """The weighted mean of the label as the family sees it: a number, or one for each class or response."""
    layout, classes, is_binary = encoder.layout, encoder.classes, encoder.family.response == "binary"
    first, *others = (profile.columns[column.key] for column in layout.having(LABEL))
    if first.levels is not None:
        shares = np.array([first.levels.weights.get(level, 0.0) for level in classes]) / sum(
            first.levels.weights.values()
        )
        return float(shares[1]) if is_binary else shares
    total, weight = first.sums[1].total[0], first.sums[1].weight[0]
    if others:
        totals = np.array([found.sums[1].total[0] for found in (first, *others)])
        means = totals / (totals.sum() if layout.labels_are_counts else weight)
        return float(means[0]) if is_binary else means
    if classes:
        return float(np.clip((total / weight - classes[0]) / (float(classes[1]) - float(classes[0])), 0, 1))
    return float(total / weight)
