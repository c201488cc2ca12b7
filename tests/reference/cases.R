# Rscript cases.R, in this folder, writes cases.json. After the table come R's family, then sparkglm's Params.
source("oracle.R")
tweedie <- statmod::tweedie

glm_case("infert", "datasets/infert", binomial(), family = "binomial", formula = "case ~ age + parity + education + spontaneous + induced")
glm_case("insurance-offset", "MASS/Insurance", poisson(), family = "poisson", formula = "Claims ~ District + Group + Age + offset(log(Holders))", categoricalCols = "District")
glm_case("trees-expressions", "datasets/trees", gaussian(), family = "gaussian", formula = "log(Volume) ~ log(Girth) + Height + I(Height^2)")
glm_case("longley", "datasets/longley", gaussian(), family = "gaussian", formula = "Employed ~ GNP.deflator + GNP + Unemployed + Armed.Forces + Population + Year")
glm_case("menarche-probit", "MASS/menarche", binomial("probit"), family = "binomial", link = "probit", formula = "cbind(Menarche, Total - Menarche) ~ Age")
glm_case("menarche-proportion", "MASS/menarche", binomial("cloglog"), family = "binomial", link = "cloglog", formula = "I(Menarche / Total) ~ Age", weightCol = "Total")
glm_case("warpbreaks-quasi", "datasets/warpbreaks", quasipoisson(), family = "quasipoisson", formula = "breaks ~ wool * tension")
glm_case("warpbreaks-sqrt", "datasets/warpbreaks", poisson("sqrt"), family = "poisson", link = "sqrt", formula = "breaks ~ wool + tension")
glm_case("ozone-missing", "datasets/airquality", Gamma("log"), family = "gamma", link = "log", formula = "Ozone ~ Solar.R + Wind * Temp")
glm_case("trees-gamma-weights", "datasets/trees", Gamma(), family = "gamma", formula = "Volume ~ Girth + Height", weightCol = "w")
glm_case("cats-inverse-gaussian", "MASS/cats", inverse.gaussian("log"), family = "inversegaussian", link = "log", formula = "Hwt ~ Sex + Sex:Bwt")
glm_case("npk-aliased", "datasets/npk", gaussian(), family = "gaussian", formula = "yield ~ block + N * P * K", categoricalCols = c("block", "N", "P", "K"))
glm_case("pima-string-label", "MASS/Pima.tr", binomial(), family = "binomial", formula = "type ~ npreg + glu + bp + skin + bmi + ped + age")
glm_case("visits-tweedie", "AER/NMES1988", tweedie(1.4, 0), family = "tweedie", variancePower = 1.4, linkPower = 0, formula = "visits ~ health + chronic + gender + school + insurance")
glm_case("cpus-tweedie-3", "MASS/cpus", tweedie(3, 0), family = "tweedie", variancePower = 3, linkPower = 0, formula = "perf ~ log(mmax) + log(syct)")
glm_case("flights", "nycflights13/flights", binomial(), family = "binomial", formula = "I(arr_delay > 15) ~ carrier + origin + month + hour + log(distance)", categoricalCols = "month")

boston <- "medv ~ crim + zn + indus + chas + nox + rm + age + dis + rad + tax + ptratio + lstat"
pima <- "type ~ npreg + glu + bp + skin + bmi + ped + age"
path_case("boston-lasso", "MASS/Boston", "gaussian", family = "gaussian", formula = boston, elasticNetParam = 1, lambdas = c(3, 1, 0.1, 0.01))
path_case("boston-net", "MASS/Boston", gaussian(), family = "gaussian", formula = boston, elasticNetParam = 0.3, lambdas = c(3, 1, 0.1), weightCol = "w")
path_case("pima-bounds", "MASS/Pima.tr", "binomial", family = "binomial", formula = pima, elasticNetParam = 0.5, lambdas = c(0.2, 0.05, 0.002),
  penaltyFactors = list(age = 0, bmi = 2), lowerBounds = list(bp = 0, skin = 0), upperBounds = list(glu = 0.02))
path_case("insurance-all-levels", "MASS/Insurance", "poisson", family = "poisson", formula = "Claims ~ District + Group + Age + offset(log(Holders))",
  categoricalCols = "District", elasticNetParam = 0.5, lambdas = c(5, 1, 0.1))
path_case("boston-gamma", "MASS/Boston", Gamma("log"), family = "gamma", link = "log", formula = boston, elasticNetParam = 0.9, lambdas = c(0.1, 0.01, 0.001))
path_case("pima-ridge-raw", "MASS/Pima.tr", "binomial", family = "binomial", formula = pima, elasticNetParam = 0, lambdas = c(1, 0.01), standardization = FALSE)
cv_case("boston-cv", "MASS/Boston", "gaussian", family = "gaussian", formula = boston, elasticNetParam = 1, lambdaSearch = TRUE, nLambdas = 20, lambdaMinRatio = 0.001, earlyStopping = FALSE)
cv_case("pima-cv", "MASS/Pima.tr", "binomial", family = "binomial", formula = pima, elasticNetParam = 0.5, lambdaSearch = TRUE, nLambdas = 20, lambdaMinRatio = 0.01, earlyStopping = FALSE)

gam_case("mcycle-fixed", "MASS/mcycle", gaussian(), "accel ~ s(times, bs='cr', k=10, sp=2)", family = "gaussian", formula = "accel ~ s(times, k=10, sp=2)", tol = 1e-6,
  newdata = data.frame(times = c(-5, 2.4, 10, 20.5, 33, 57.6, 70)))
gam_case("mcycle-knots", "MASS/mcycle", gaussian(), "accel ~ s(times, bs='cr', k=7, sp=0.5)", family = "gaussian", formula = "accel ~ s(times, knots=[0,12,16,22,30,40,60], sp=0.5)", tol = 1e-6,
  knots = list(times = c(0, 12, 16, 22, 30, 40, 60)))
gam_case("pima-fixed", "MASS/Pima.tr", binomial(), "type ~ npreg + s(glu, bs='cr', sp=30) + s(age, bs='cr', k=6, sp=5)", family = "binomial",
  formula = "type ~ npreg + s(glu, sp=30) + s(age, k=6, sp=5)", tol = 1e-6)
gam_case("mcycle-reml", "MASS/mcycle", gaussian(), "accel ~ s(times, bs='cr', k=20)", family = "gaussian", formula = "accel ~ s(times, k=20)")
gam_case("mcycle-gcv", "MASS/mcycle", gaussian(), "accel ~ s(times, bs='cr', k=20)", family = "gaussian", formula = "accel ~ s(times, k=20)", smoothing = "gcv", method = "GCV.Cp")
gam_case("ozone-reml", "datasets/airquality", gaussian(), "log(Ozone) ~ Solar.R + s(Wind, bs='cr') + s(Temp, bs='cr')", family = "gaussian", formula = "log(Ozone) ~ Solar.R + s(Wind) + s(Temp)")
gam_case("swiss-labor", "AER/SwissLabor", binomial(), "participation ~ foreign + youngkids + s(age, bs='cr') + s(income, bs='cr')", family = "binomial",
  formula = "participation ~ foreign + youngkids + s(age) + s(income)", fitter = bam, method = "fREML", tol = 2e-2)
gam_case("wages-by", "AER/CPS1988", gaussian(), "log(wage) ~ parttime + s(experience, bs='cr', by=parttime)", family = "gaussian", formula = "log(wage) ~ parttime + s(experience, by=parttime)")
gam_case("quakes-tensor", "datasets/quakes", gaussian(), "depth ~ te(lat, long, k=5, bs='cr')", family = "gaussian", formula = "depth ~ te(lat, long, k=5)", tol = 2e-2)
gam_case("chicks-random", "datasets/ChickWeight", gaussian(), "weight ~ s(Time, bs='cr', k=6) + s(Chick, bs='re')", family = "gaussian",
  formula = "weight ~ s(Time, k=6) + s(Chick, bs='re')", categoricalCols = "Chick")

multinomial_case("housing-multinomial", "MASS/housing", formula = "Sat ~ Infl + Type + Cont", frequencyCol = "Freq")
iris <- "Species ~ Sepal.Length + Sepal.Width + Petal.Length + Petal.Width"
path_case("iris-net", "datasets/iris", "multinomial", family = "multinomial", formula = iris, elasticNetParam = 0.5, lambdas = c(0.3, 0.03), group = "families")
path_case("iris-grouped", "datasets/iris", "multinomial", family = "multinomial", formula = iris, elasticNetParam = 1, lambdas = c(0.3, 0.03), grouped = TRUE, group = "families")
path_case("cars-mgaussian", "datasets/mtcars", "mgaussian", family = "mgaussian", formula = "cbind(mpg, qsec) ~ cyl + disp + hp + drat + wt", elasticNetParam = 1, lambdas = c(2, 0.5, 0.05), group = "families")
ordinal_case("wine-ordinal", "ordinal/wine", formula = "rating ~ temp + contact", link = "logit")
ordinal_case("housing-ordinal", "MASS/housing", formula = "Sat ~ Infl + Type + Cont", link = "cloglog", frequencyCol = "Freq", labelOrder = c("Low", "Medium", "High"))
cox_case("veteran-efron", "survival/veteran", formula = "Surv(time, status) ~ trt + celltype + karno + age", ties = "efron")
cox_case("veteran-strata", "survival/veteran", formula = "Surv(time, status) ~ trt + karno + strata(celltype)", ties = "breslow", weightCol = "w")
path_case("veteran-lasso", "survival/veteran", "cox", family = "cox", formula = "Surv(time, status) ~ trt + karno + diagtime + age + prior", ties = "breslow", elasticNetParam = 1, lambdas = c(0.2, 0.02), group = "families")
negbin_case("quine", "MASS/quine", formula = "Days ~ Eth + Sex + Age + Lrn")

robust_case("articles-hc0", "pscl/bioChemists", poisson(), family = "poisson", formula = "art ~ fem + mar + kid5 + phd + ment", covariance = "HC0")
robust_case("epilepsy-cluster", "MASS/epil", poisson(), family = "poisson", formula = "y ~ lbase + trt + lage + V4", covariance = "cluster", clusterCol = "subject")
diagnostics_case("insurance-diagnostics", "MASS/Insurance", poisson(), family = "poisson", formula = "Claims ~ District + Group + Age + offset(log(Holders))", categoricalCols = "District")
stepwise_case("birthwt-backward", "MASS/birthwt", binomial(), family = "binomial", formula = "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv", categoricalCols = "race", selection = "backward")

save_cases("cases.json")
