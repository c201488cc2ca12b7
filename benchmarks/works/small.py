"""What a fit costs when the rows cost nothing."""

from functools import partial

from benchmarks.on_spark import assembled, mllib_glm, ours
from benchmarks.tables import Table, logistic
from benchmarks.work import Work

P, REPEATS = 10, 9


class Unscaled(Table):
    def count(self, scale: float) -> int:
        return self.rows

    def files(self, scale: float) -> int:
        return 1


CONTENDERS = [
    ours(repeats=REPEATS, formula="y ~ .", family="binomial"),
    mllib_glm(assembled, repeats=REPEATS, family="binomial"),
    mllib_glm(assembled, persisted=True, repeats=REPEATS, family="binomial"),
]
TABLE = Unscaled("small", 1_000, partial(logistic, p=P))
WORKS = [Work("small", f"logistic, {P} numerics, in a warm session", TABLE, CONTENDERS)]
