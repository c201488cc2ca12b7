"""Empty classes, to which hints.pyi gives the keywords, getters and setters that a stage makes at run time.

Each is the first base of its stage, because some editors search bases depth first and would find Spark's constructor.
"""


class GLMHints: ...


class GLMModelHints: ...


class GAMHints: ...


class GAMModelHints: ...


class GLMEvaluatorHints: ...


class SplineBasisHints: ...


class SplineBasisModelHints: ...
