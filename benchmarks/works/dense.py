"""Logistic regression on correlated numerics."""

from functools import partial

from benchmarks.on_spark import assembled, floor, mllib_glm, ours
from benchmarks.tables import Table, logistic
from benchmarks.work import Work

P = 50
TABLE = Table("dense", 4_000_000, partial(logistic, p=P))
CONTENDERS = [
    ours(formula="y ~ .", family="binomial"),
    mllib_glm(partial(assembled, p=P), family="binomial"),
    mllib_glm(partial(assembled, p=P), persisted=True, family="binomial"),
    floor(),
]
WORKS = [Work("dense", f"logistic, {P} numerics", TABLE, CONTENDERS)]
