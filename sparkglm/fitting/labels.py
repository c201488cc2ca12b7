"""What the label's values mean."""

import numpy as np

from sparkglm.design.columns import Level
from sparkglm.design.syntax import show_value
from sparkglm.errors import DataError, ParamError, counted, listed
from sparkglm.families.base import Family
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
    if family.response != "binary":
        if (edge := profile.columns[labels[0].key].range.high) == family.domain.low:
            raise DataError(
                f'The label "{labels[0].name}" is {edge:g} in every row, which {family.title} cannot fit. '
                "Check the label, and the filters that lead to it."
            )
        return ()
    if layout.labels_are_counts:
        for column in labels:
            if profile.columns[column.key].range.high == 0:
                raise DataError(f'"{column.name}" is 0 in every row. {family.title} needs successes and failures.')
        return ()
    name, found = labels[0].name, profile.columns[labels[0].key]
    values = label_values(found)
    shown = listed(values, 6)
    is_share = found.levels is None and not found.outside
    if is_share and not order and not set(values) <= {0, 1}:
        return ()
    if len(values) == 1:
        raise DataError(
            f'{family.title} needs both outcomes, but the label "{name}" is {shown} in every row. '
            "Check the label, and the filters that lead to it."
        )
    if len(values) > 2:
        outside = f", {counted(found.outside)} outside [0, 1]" if found.outside else ""
        raise DataError(
            f'{family.title} needs a label with two values, or a proportion, but "{name}" has {shown}{outside}. '
            f"Compare it with a value, as in I({name} == ...), or give counts as cbind(successes, failures)."
        )
    if not order:
        return tuple(values)
    ordered = [find_level(level, values) for level in order]
    if len(ordered) != len(values) or set(ordered) != set(values):
        raise ParamError(f'labelOrder is {listed(order)}, but the label "{name}" has {shown}. List each class once.')
    return tuple(level for level in ordered if level is not None)


def mean_label(profile: Profile, layout: Layout, classes: tuple[Level, ...]) -> float:
    """The weighted mean of the label as the family sees it."""
    first, *others = (profile.columns[column.key] for column in layout.having(LABEL))
    if first.levels is not None:
        return first.levels.weights.get(classes[1], 0.0) / sum(first.levels.weights.values())
    total, weight = first.sums[1].total[0], first.sums[1].weight[0]
    if layout.labels_are_counts:
        return float(total / (total + others[0].sums[1].total[0]))
    if classes:
        return float(np.clip((total / weight - classes[0]) / (float(classes[1]) - float(classes[0])), 0, 1))
    return float(total / weight)
