"""A fit from end to end: resolve the columns, scan once, check, solve."""

from collections.abc import Callable

import numpy as np

from sparkglm.design.basis import Basis
from sparkglm.design.syntax import columns_in
from sparkglm.families.registry import build_family
from sparkglm.fitting.checks import check_profile
from sparkglm.fitting.fitted import Fitted
from sparkglm.fitting.inputs import resolve
from sparkglm.fitting.labels import find_classes, mean_label
from sparkglm.fitting.likelihood import fit_likelihood
from sparkglm.fitting.problem import Problem
from sparkglm.fitting.settings import Settings
from sparkglm.fitting.table import Table
from sparkglm.fitting.variables import build_design
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.layout import LABEL

#: The widest model with a full Gram matrix, which then takes 0.8 GB.
MAX_GRAM_WIDTH = 10_000
# A sample with fewer rows for each column gives a worse start than none.
_SAMPLE_ROWS_A_COLUMN = 10


def fit(settings: Settings, table: Table, report: Callable[[str], None] = lambda text: None) -> Fitted:
    family, columns = build_family(settings.family), settings.columns
    request = resolve(columns, family, table, max_levels=MAX_GRAM_WIDTH)
    layout = request.layout
    report("reading the rows")
    with table.scan(layout, settings.driver_rows) as scan:
        profile = scan.profile
        check_profile(profile, layout, family, columns.handle_missing)
        classes = find_classes(profile, layout, family, columns.label_order)
        design = build_design(request, profile, columns, table, every_level=False, max_width=MAX_GRAM_WIDTH)
        basis = Basis(design.centers if design.intercept else np.zeros(design.width))
        source, sample = scan.open()
        source.on_pass = lambda: report(f"{profile.kept:,} rows, {design.width:,} columns, pass {source.passes + 1}")
        source.on_pass()
        used = columns_in(*(column.expression for column in layout.inputs))
        problem = Problem(
            settings,
            Encoder(layout, design, basis, family, classes),
            profile,
            source,
            sample if sample and sample.rows >= _SAMPLE_ROWS_A_COLUMN * design.width else None,
            mean_label(profile, layout, classes),
            request.types,
            {name: table.types[name] for name in used},
            table.sql_type(layout.having(LABEL)[0].expression) if classes else "double",
        )
        return fit_likelihood(problem)
