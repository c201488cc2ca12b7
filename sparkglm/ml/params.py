"""The Params of GLM and GLMModel."""

from pyspark.sql import DataFrame

from sparkglm.data.table import Table, TableOptions
from sparkglm.estimation.strategy import FROM_GRADIENTS
from sparkglm.ml.converters import (
    by_coefficient,
    by_name,
    choice,
    column,
    constraint,
    either,
    flag,
    level,
    list_of,
    number,
    text,
    whole,
)
from sparkglm.ml.settings import read_settings
from sparkglm.ml.sources import table_of
from sparkglm.ml.stage import Setting, Stage
from sparkglm.problem.settings import Settings
from sparkglm.terms.design import LABEL_STYLES

_SOLVERS = ("auto", "irlsm", "irls", "coordinate_descent", "coordinate_descent_naive", "l_bfgs", *FROM_GRADIENTS)
_STORAGE_LEVELS = (
    "MEMORY_AND_DISK",
    "MEMORY_ONLY",
    "DISK_ONLY",
    "MEMORY_AND_DISK_2",
    "MEMORY_ONLY_2",
    "DISK_ONLY_2",
    "NONE",
)


class ColumnParams(Stage):
    formula = Setting(text, None, "the model in R's notation, such as 'y ~ region * age + offset(log(exposure))'")
    featureCols = Setting(list_of(column), None, "plain predictor columns, instead of a formula")
    featuresCol = Setting(text, "features", "a vector or array column of predictors", after_fit=True)
    labelCol = Setting(column, "label", "the label column, when there is no formula")
    labelCols = Setting(list_of(text), None, "several label columns, as cbind() in a formula")
    stopCol = Setting(text, None, "cox: the time, when there is no formula; the label is the event")
    startCol = Setting(text, None, "cox: the time from which the row is at risk")
    strataCols = Setting(list_of(text), None, "cox: columns whose levels each have their own baseline hazard")
    ignoredCols = Setting(
        list_of(column), None, "columns to leave out of featureCols or of a formula's '.'; alone, use all the others"
    )
    interactions = Setting(list_of(column), None, "columns of which every pair interacts")
    interactionPairs = Setting(list_of(list_of(column, 2)), None, "pairs of columns that interact")
    categoricalCols = Setting(
        list_of(column), None, "numeric columns to treat as factors; text and booleans always are"
    )
    referenceLevels = Setting(
        either(by_name(level), choice("first", "last", "largest")),
        None,
        "{column: level}, or a rule for all; by default the first",
    )
    labelStyle = Setting(choice(*LABEL_STYLES), "equals", "coefficient names: region=N (equals), regionN or region.N")
    labelOrder = Setting(list_of(level), None, "the label's classes in order; of two, the second is the event")
    segmentCols = Setting(list_of(text), None, "fit a model to each combination of these columns' values")
    weightCol = Setting(column, None, "prior weights, as in R; a row of weight zero is left out of the fit")
    frequencyCol = Setting(text, None, "how many rows each row stands for, in degrees of freedom too")
    offsetCol = Setting(column, None, "added to the linear predictor, when fitting and scoring", after_fit=True)
    exposureCol = Setting(
        column, None, "with a log link, its logarithm is an offset, and metrics and tables weigh by it"
    )
    handleMissing = Setting(
        choice("skip", "mean", "error"),
        "skip",
        "a null or NaN predictor: skip the row, use the mean or mode, or fail",
        after_fit=True,
    )
    fillValues = Setting(
        by_name(level), None, "{column: value} for handleMissing='mean' to use in place of the mean or mode"
    )
    dropMain = Setting(flag, False, "where columns determine each other, alias main effects before their interactions")
    fitIntercept = Setting(flag, True, "whether the model has an intercept")


class FamilyParams(Stage):
    family = Setting(text, "gaussian", "the distribution of the label, by name; auto goes by the label's type")
    link = Setting(text, None, "the link function, by name; each family has a default")
    variancePower = Setting(
        either(number(), choice("auto")),
        0.0,
        "tweedie: the variance is the mean to this power, outside (0, 1); auto estimates it",
    )
    linkPower = Setting(number(), None, "tweedie: the link's power, 0 for log; by default 1 - variancePower")
    variance = Setting(
        choice("constant", "mu", "mu^2", "mu^3", "mu(1-mu)"), "constant", "quasi: the variance function of the mean"
    )
    dispersion = Setting(number(0, strict=True), None, "a known dispersion, in place of an estimate")
    dispersionMethod = Setting(
        choice("pearson", "ml"), "pearson", "tweedie, gamma, inversegaussian: how to estimate it"
    )
    theta = Setting(
        number(0, strict=True), None, "negativebinomial: the variance is mean + mean^2 / theta; unset, it is estimated"
    )
    zeros = Setting(
        choice("inflated", "hurdle"), None, "poisson, negativebinomial, gamma: give the zeros a model of their own"
    )
    zeroFormula = Setting(text, None, "with zeros: the zero part's terms, such as '~ a + b'; by default the model's")
    grouped = Setting(flag, False, "multinomial: the lasso keeps or drops a column for all the classes at once")
    standardizeResponse = Setting(
        flag, False, "mgaussian: the penalty sees each response in its own standard deviations"
    )
    ties = Setting(choice("efron", "breslow"), "efron", "cox: how to treat events at the same time")
    prior = Setting(number(0, 1, strict=True), None, "logistic: the events' share in the population that was sampled")


class PenaltyParams(Stage):
    regParam = Setting(either(number(0), choice("auto")), 0.0, "lambda, the strength of the penalty; auto picks one")
    elasticNetParam = Setting(number(0, 1), 0.0, "alpha: 0 is ridge, 1 is the lasso")
    standardization = Setting(flag, True, "whether the penalty sees coefficients times their columns' deviations")
    lambdaSearch = Setting(flag, False, "fit a path of lambdas, down from the smallest that zeroes everything")
    nLambdas = Setting(whole(1), 100, "the length of that path")
    lambdaMinRatio = Setting(
        number(0, 1, strict=True), None, "its last lambda over its first; by default 1e-4, or 0.01 if rows < columns"
    )
    lambdas = Setting(list_of(number(0)), None, "a path of your own")
    alphas = Setting(list_of(number(0, 1)), None, "several values of alpha, each with its path")
    earlyStopping = Setting(
        either(flag, choice("validation")),
        True,
        "end an automatic path once it stops explaining more deviance; with validation, any path, on those rows too",
    )
    maxActive = Setting(whole(0), None, "end the path before a model has more non-zero coefficients than this")
    maxEverActive = Setting(whole(0), None, "end the path before more coefficients than this have been non-zero")
    penaltyFactors = Setting(
        by_coefficient(number(0, finite=False)),
        None,
        "by coefficient or column; 0 leaves it free, infinity excludes it",
    )
    lowerBounds = Setting(by_coefficient(number(finite=False)), None, "by coefficient or column, on the original scale")
    upperBounds = Setting(by_coefficient(number(finite=False)), None, "by coefficient or column, on the original scale")
    nonNegative = Setting(flag, False, "keep every coefficient but the intercept at 0 or above")
    linearConstraints = Setting(list_of(constraint), None, "each keeps a weighted sum of coefficients within limits")
    betaGiven = Setting(by_coefficient(number()), None, "values that rho pulls coefficients toward")
    rho = Setting(by_coefficient(number(0)), None, "the strength of that pull, on the scale of regParam")
    relax = Setting(
        either(flag, list_of(number(0, 1))),
        False,
        "the relaxed lasso: the values of gamma to choose from; True is 0, 0.25, 0.5, 0.75 and 1",
    )
    groupTerms = Setting(flag, False, "the lasso keeps or drops each term's columns together")
    objReg = Setting(number(0, strict=True), None, "multiplies half the deviance; by default 1 / the total weight")


class HoldoutParams(Stage):
    nFolds = Setting(whole(2), None, "cross-validate over this many folds")
    foldCol = Setting(column, None, "cross-validate over the values of this column")
    foldAssignment = Setting(choice("random", "modulo", "stratified"), "random", "how nFolds assigns the rows")
    seed = Setting(whole(), 0, "for random and stratified folds")
    validationIndicatorCol = Setting(text, None, "a boolean column, true for rows that are held out to choose lambda")
    lambdaMetric = Setting(text, "meanDeviance", "the metric on the held-out rows by which lambda is chosen")
    lambdaRule = Setting(choice("min", "1se"), "min", "the best lambda, or the largest within a standard error of it")


class SolverParams(Stage):
    solver = Setting(choice(*_SOLVERS), "auto", "the optimiser; auto chooses from the width and the penalty")
    maxIter = Setting(whole(0), 100, "the most iterations for one model; unless set, 2,000 where there is no Gram")
    tol = Setting(number(0), 1e-7, "converged when no coefficient's next step would move the linear predictor further")
    betaEpsilon = Setting(number(0), None, "also stop once no coefficient would change by this much")
    objectiveEpsilon = Setting(number(0), None, "also stop once the objective falls by less than this fraction")
    gradientEpsilon = Setting(number(0), None, "also stop once the mean gradient is below this in every coefficient")
    initialValues = Setting(by_coefficient(number()), None, "coefficients to start from; the rest start at 0")
    maxRuntimeSecs = Setting(number(0, strict=True), None, "after this many seconds, end with the best model so far")
    driverRows = Setting(whole(0), None, "the most rows that the driver may hold; by default what fits in 96 MB")
    route = Setting(
        choice("auto", "files", "scan"), "auto", "whether tasks read Parquet files themselves, or Spark scans the rows"
    )
    storageLevel = Setting(
        choice(*_STORAGE_LEVELS),
        "MEMORY_AND_DISK",
        "how Spark stores the rows between passes; with NONE, each pass reads them again",
    )
    aggregationDepth = Setting(whole(2), 2, "the depth of the tree that merges results too large to send straight back")
    checkpointDir = Setting(
        text, None, "a folder for the result of each pass, from which the same fit resumes; or for the segments' models"
    )
    computeMetrics = Setting(flag, True, "spend one pass on the metrics of the training, validation and fold rows")
    modelId = Setting(text, None, "a name for the model, which its summary shows", after_fit=True)
    progress = Setting(flag, True, "show a progress line on standard error once a fit has run for five seconds")


class InferenceParams(Stage):
    covariance = Setting(
        choice("model", "HC0", "HC1", "HC2", "HC3", "cluster"), "model", "how to estimate the standard errors"
    )
    clusterCol = Setting(
        either(text, list_of(text)),
        None,
        "for covariance='cluster': rows that share a value in any of these may be correlated",
    )
    absorb = Setting(
        either(text, list_of(text)),
        None,
        "a factor of very many levels, or an interaction; two or more are like | in a formula",
    )
    selection = Setting(choice("forward", "backward", "both"), None, "choose among the terms, one step at a time")
    selectionCriterion = Setting(
        either(choice("AIC", "BIC"), number(0, 1, strict=True), list_of(number(0, 1, strict=True), 2)),
        "AIC",
        "for selection: AIC, BIC, a significance level, or one to enter and one to stay",
    )
    forcedTerms = Setting(list_of(text), None, "for selection: terms that are always in the model")
    initialTerms = Setting(list_of(text), None, "for selection: the first model's terms, beside forcedTerms")
    maxSteps = Setting(whole(0), None, "for selection: the most terms to add or drop")


class OutputParams(Stage):
    predictionCol = Setting(text, "prediction", "output: the mean, or what predictionType says", after_fit=True)
    predictionType = Setting(
        choice("auto", "class", "median"),
        "auto",
        "class puts the class index in predictionCol, for MLlib's classification evaluators; "
        "median, for ordinal, the lowest class j with P(y <= j) > 1/2",
        after_fit=True,
    )
    controlTerms = Setting(
        list_of(text),
        None,
        "terms that are fitted, but held at the base level or the mean when scoring",
        after_fit=True,
    )
    predictionLambdas = Setting(
        list_of(number(0)), None, "output: predictions at these lambdas too, as one array column", after_fit=True
    )
    linkPredictionCol = Setting(text, None, "output: the linear predictor", after_fit=True)
    probabilityCol = Setting(text, "probability", "output, for classes: their probabilities", after_fit=True)
    rawPredictionCol = Setting(text, "rawPrediction", "output, for classes: their linear scores", after_fit=True)
    predictedLabelCol = Setting(text, "predictedLabel", "output, for classes: the predicted one", after_fit=True)
    countPredictionCol = Setting(text, None, "output, with zeros: the count part's own mean", after_fit=True)
    zeroPredictionCol = Setting(
        text, None, "output, with zeros: the probability of an extra zero, or of passing the hurdle", after_fit=True
    )
    threshold = Setting(number(0, 1), 0.5, "predict the event where its probability is above this", after_fit=True)
    handleUnseen = Setting(
        choice("error", "null", "zero", "mode"),
        "error",
        "a new level when scoring: fail, predict null, add nothing, or use the commonest level",
        after_fit=True,
    )


class GLMParams(ColumnParams, FamilyParams, PenaltyParams, HoldoutParams, SolverParams, InferenceParams, OutputParams):
    def _settings(self) -> Settings:
        return read_settings(self)

    def _table(self, rows: DataFrame | Table) -> Table:
        return table_of(rows, TableOptions(self._get("storageLevel"), self._get("aggregationDepth"), self._route()))

    def _route(self) -> str:
        return self._get("route")
