"""Logistic regression on correlated numerics."""

from functools import partial

from benchmarks.in_glum import glum
from benchmarks.on_h2o import h2o_glm
from benchmarks.on_spark import assembled, floor, mllib_glm, ours_by_both_routes
from benchmarks.tables import Table, logistic
from benchmarks.work import Work

P = 50
TABLE = Table("dense", 4_000_000, partial(logistic, p=P))
MODEL = {"formula": "y ~ .", "family": "binomial"}
CONTENDERS = [
    *ours_by_both_routes(**MODEL),
    mllib_glm(partial(assembled, p=P), family="binomial"),
    mllib_glm(partial(assembled, p=P), persisted=True, family="binomial"),
    h2o_glm(family="binomial"),
    glum("binomial"),
    floor(),
]
WORKS = [Work("dense", f"logistic, {P} numerics", TABLE, CONTENDERS)]
