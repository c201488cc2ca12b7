import json
from html.parser import HTMLParser

import numpy as np
import pytest

from sparkglm import ConvergenceWarning
from tests.support import dataset, fit

MARKUP = '<script>alert("x")</script> & <b>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def lines(model):
    return [" ".join(line.split()) for line in str(model.summary).splitlines()]


def test_the_text_has_the_figures_of_r():
    # summary(glm(breaks ~ wool + tension, poisson, warpbreaks))
    shown = lines(fit(dataset("datasets/warpbreaks"), formula="breaks ~ wool + tension", family="poisson"))
    assert shown[:2] == ["Generalized linear model: family poisson, link log", "breaks ~ wool + tension"]
    for line in (
        "Estimate Std. Error z value Pr(>|z|)",
        "wool=B -0.205988 0.0515712 -3.994 6.49e-05 ***",
        "Null deviance: 297.372 on 53 degrees of freedom",
        "Residual deviance: 210.392 on 50 degrees of freedom (29.25% explained)",
        "AIC: 493.056",
    ):
        assert line in shown


def test_a_quasi_family_has_t_tests_and_no_aic_and_aliased_columns_show_as_na():
    model = fit({"x": [1, 2, 3, 4], "y": [1, 4, 2, 9]}, formula="y ~ x + I(2 * x)", family="quasipoisson")
    shown = lines(model)
    assert "Estimate Std. Error t value Pr(>|t|)" in shown
    assert "I(2 * x) NA NA NA NA" in shown
    assert not any(line.startswith("AIC") for line in shown)
    figures = json.loads(json.dumps(model.summary.toDict(), allow_nan=False))
    assert figures["aic"] is figures["coefficients"][2]["estimate"] is None


def test_a_fit_that_stopped_short_says_so_in_both_forms():
    with pytest.warns(ConvergenceWarning):
        model = fit({"x": [1, 2, 3, 4], "y": [0, 1, 0, 1]}, formula="y ~ x", family="binomial", maxIter=1)
    for text in (str(model.summary), model.summary._repr_html_()):
        assert "NOT CONVERGED" in text
        assert "maxIter=1" in text


def test_markup_in_names_levels_and_classes_stays_text():
    rows = {MARKUP: ["0", "0", MARKUP, MARKUP], "y": ["<i>", "<u>"] * 2}
    page = Page(fit(rows, formula=f"y ~ `{MARKUP}`", family="binomial").summary._repr_html_())
    assert not page.tags & {"script", "b", "i", "u"}
    assert {f"{MARKUP}={MARKUP}", f"y ~ `{MARKUP}`", '"<u>", against "<i>"'} <= set(page.texts)


def test_control_characters_in_a_level_do_not_reach_the_terminal():
    text = str(fit({"g": ["a", "a", "b\x1b[2J\n"], "y": [1, 2, 4]}, formula="y ~ g").summary)
    assert "\x1b" not in text
    assert r"g=b\x1b[2J\n" in text


def test_control_characters_in_a_class_do_not_reach_the_terminal():
    assert "\x1b" not in str(fit({"y": ["a", "a", "b\x1b[2J"]}, formula="y ~ 1", family="binomial").summary)


def test_a_long_table_is_cut():
    model = fit({"g": np.arange(500) // 2, "y": np.arange(500)}, formula="y ~ factor(g)")
    assert "... and 50 more; coefTable() has them all." in lines(model)
