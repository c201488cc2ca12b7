"""A scanned table, ready for a solver."""

from dataclasses import dataclass

import numpy as np

from sparkglm.arrays import Floats, Mask
from sparkglm.fitting.fitted import Fitted, Run, Uncertainty
from sparkglm.fitting.settings import Settings
from sparkglm.inference.statistics import Goodness
from sparkglm.passes.encoding import Encoder
from sparkglm.passes.kernels import Totals
from sparkglm.passes.layout import OFFSET
from sparkglm.passes.profile import Profile
from sparkglm.passes.source import Source


@dataclass(frozen=True)
class Problem:
    settings: Settings
    encoder: Encoder
    profile: Profile
    source: Source
    #: A sample of the rows, if they are not all on the driver and the sample is large enough to help.
    sample: Source | None
    #: The mean label.
    center: float
    input_types: dict[str, str]
    column_types: dict[str, str]
    label_type: str

    def fitted(
        self,
        coefficients: Floats,
        aliased: Mask,
        totals: Totals,
        goodness: Goodness,
        run: Run,
        uncertainty: Uncertainty | None,
    ) -> Fitted:
        encoder, columns = self.encoder, self.settings.columns
        means = totals.sums / totals.weight
        variances = np.maximum(totals.squares / totals.weight - means**2, 0)
        return Fitted(
            family_spec=self.settings.family,
            inputs=encoder.layout.inputs,
            input_types=self.input_types,
            column_types=self.column_types,
            features_key=columns.vector,
            offset_key=None if columns.offset is None else encoder.layout.having(OFFSET)[-1].key,
            labels_are_counts=encoder.layout.labels_are_counts,
            classes=encoder.classes,
            label_type=self.label_type,
            design=encoder.design,
            coefficients=coefficients,
            aliased=aliased,
            means=means + encoder.basis.shift,
            deviations=np.sqrt(variances * totals.count / (totals.count - 1 if totals.count > 1 else np.nan)),
            goodness=goodness,
            run=run,
            uncertainty=uncertainty,
        )
