"""What a summary says, and in which order."""

import math

from sparkglm.errors import counted, listed
from sparkglm.fitting.fitted import Fitted
from sparkglm.inference.report import Report, coefficients, number
from sparkglm.inference.statistics import Goodness
from sparkglm.passes.layout import LABEL


def describe(fitted: Fitted, formula: str | None) -> Report:
    run, uncertainty = fitted.run, fitted.uncertainty
    letter = "t" if fitted.family.estimates_dispersion else "z"
    facts = _facts(fitted, fitted.goodness)
    if uncertainty is not None:
        facts.append(("Condition number", number(uncertainty.condition_number, 3)))
    outcome = "converged" if run.converged else "NOT CONVERGED"
    passes = (
        "and the rest on the driver" if run.on_driver else f"and {run.passes} {'pass' if run.passes == 1 else 'passes'}"
    )
    iterations = counted(max(len(run.history) - 1, 0), "iteration")
    facts.append(("Solver", f"{run.solver}, {outcome} after {iterations}; one scan {passes}"))
    tables = [coefficients(fitted.table(), None if uncertainty is None else letter)]
    return Report(_heading(fitted), formula or _label_line(fitted), tables, facts, run.notes)


def describe_evaluation(fitted: Fitted, goodness: Goodness) -> Report:
    return Report(_heading(fitted), _label_line(fitted), [], _facts(fitted, goodness), [])


def _heading(fitted: Fitted) -> str:
    family = fitted.family.title.replace('"', "")
    return f"Generalized linear model: {family}, link {fitted.family.link.name}"


def _label_line(fitted: Fitted) -> str:
    return "Label: " + ", ".join(column.name for column in fitted.inputs if column.role == LABEL)


def _facts(fitted: Fitted, goodness: Goodness) -> list[tuple[str, str]]:
    rows = [f"{number(goodness.count)} used"]
    rows += [f"{goodness.skipped:,} skipped for missing values"] * bool(goodness.skipped)
    rows += [f"{goodness.weightless:,} of weight zero"] * bool(goodness.weightless)
    facts = [("Rows", ", ".join(rows))]
    if fitted.classes and fitted.classes != (0, 1):
        facts.append(("Event", f"{listed(fitted.classes[1:])}, against {listed(fitted.classes[:1])}"))
    how = "estimated from Pearson's statistic" if fitted.family.estimates_dispersion else "fixed"
    explained = "" if math.isnan(goodness.deviance_explained) else f" ({goodness.deviance_explained:.2%} explained)"
    facts += [
        ("Dispersion", f"{number(goodness.dispersion)} ({how})"),
        ("Null deviance", f"{number(goodness.null_deviance)} on {number(goodness.null_df)} degrees of freedom"),
        (
            "Residual deviance",
            f"{number(goodness.deviance)} on {number(goodness.residual_df)} degrees of freedom{explained}",
        ),
    ]
    if not math.isnan(goodness.log_likelihood):
        facts.append(("Log-likelihood", number(goodness.log_likelihood)))
        facts += [("AIC", number(goodness.aic)), ("BIC", number(goodness.bic))]
    return facts
