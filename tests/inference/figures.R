# Rscript figures.R, in this folder, writes figures.json. The cases have the same names in models.py.
suppressMessages({library(MASS); library(survival); library(sandwich); library(car); library(mgcv); library(nnet)})
tight <- glm.control(epsilon = 1e-13, maxit = 200)
trees$w <- 1 + seq_len(nrow(trees)) %% 3
birthwt$race <- factor(birthwt$race)
npk <- transform(npk, N = factor(N), P = factor(P), K = factor(K))
text <- function(d) data.frame(lapply(d, function(v) if (is.factor(v)) factor(as.character(v)) else v))
quine <- text(quine); warpbreaks <- text(warpbreaks); cars93 <- text(Cars93); veteran <- text(veteran)
ozone <- na.omit(airquality)

fits <- list(
  gamma = glm(Volume ~ Girth + Height, Gamma("log"), trees, weights = w, control = tight),
  inverse = glm(Volume ~ Girth + Height, Gamma(), trees, control = tight),
  gaussian = glm(Price ~ Type + Horsepower * Origin + Weight, gaussian(), cars93, control = tight),
  quasi = glm(breaks ~ wool + tension, quasipoisson(), warpbreaks, control = tight),
  probit = glm(cbind(Menarche, Total - Menarche) ~ Age + I(Age^2), binomial("probit"), menarche, control = tight),
  missing = glm(Ozone ~ Solar.R + Wind * Temp, Gamma("log"), ozone, control = tight),
  bare = glm(breaks ~ 0 + wool + tension, poisson(), warpbreaks, control = tight),
  negbin = glm.nb(Days ~ Eth + Sex + Age + Lrn, quine, control = tight)
)
column <- function(table, name) if (name %in% names(table)) as.list(setNames(table[[name]], rownames(table)))
last <- function(table) column(table, names(table)[ncol(table)])
of_glm <- function(fit) {
  dropped <- drop1(fit, test = "LRT")[-1, ]
  estimated <- !(fit$family$family %in% c("binomial", "poisson") || inherits(fit, "negbin"))
  link <- predict(fit, se.fit = TRUE)
  margin <- link$se.fit * if (estimated) qt(0.95, fit$df.residual) else qnorm(0.95)
  ends <- cbind(fit$family$linkinv(link$fit - margin), fit$family$linkinv(link$fit + margin))
  rows <- list(
    devianceResidual = residuals(fit), pearsonResidual = residuals(fit, "pearson"), workingResidual = residuals(fit, "working"),
    responseResidual = residuals(fit, "response"), leverage = hatvalues(fit), cooksDistance = cooks.distance(fit),
    linkStdError = link$se.fit, predictionLower = apply(ends, 1, min), predictionUpper = apply(ends, 1, max))
  errors <- lapply(c(HC0 = "HC0", HC1 = "HC1", HC2 = "HC2", HC3 = "HC3"), function(type) as.list(sqrt(diag(vcovHC(fit, type)))))
  errors$cluster <- as.list(sqrt(diag(vcovCL(fit, seq_len(nobs(fit)) %% 21, type = "HC0"))))
  list(rows = lapply(rows, function(v) unname(head(v, 10))), errors = errors, deviance = column(dropped, "Deviance"),
       df = column(dropped, "Df"), pValue = last(dropped), aic = column(dropped, "AIC"),
       fValue = if (estimated) last(drop1(fit, test = "F")[-1, ]))
}
out <- list(glm = lapply(fits, of_glm))

others <- list(
  aliased = glm(yield ~ block + N * P * K, gaussian(), npk),
  cox = coxph(Surv(time, status) ~ trt + celltype + karno + age, veteran),
  ordinal = polr(Sat ~ Infl + Type + Cont, housing, weights = Freq, control = list(reltol = 1e-14), Hess = TRUE),
  multinomial = multinom(Sat ~ Infl + Type + Cont, housing, weights = Freq, trace = FALSE, reltol = 1e-14)
)
out$dropped <- list(
  aliased = last(drop1(others$aliased, test = "LRT")[-1, ]), cox = last(drop1(others$cox, test = "Chisq")[-1, ]),
  ordinal = last(Anova(others$ordinal)), multinomial = last(Anova(others$multinomial)))

births <- low ~ age + lwt + race + smoke + ptl + ht + ui + ftv + age:ftv + smoke:ui
# Fisher scoring converges slowly under a link that is not canonical, and stops early. Restarts take it further.
polish <- function(fit) if (inherits(fit, "glm")) Reduce(function(b, i) coef(do.call(update, list(fit, start = b))), 1:10, coef(fit)) else coef(fit)
path <- function(fit) list(steps = gsub(" ", "", as.character(fit$anova$Step))[-1], coef = as.list(polish(fit)))
full <- glm(births, binomial(), birthwt, control = tight)
price <- glm(Price ~ Type + Origin + DriveTrain + Horsepower + Weight + Width + RPM + Horsepower:Origin, gaussian(), cars93)
out$steps <- list(
  backward = path(step(full, direction = "backward", trace = 0)),
  forward = path(step(update(full, . ~ 1), births, direction = "forward", trace = 0)),
  bic = path(step(full, births, direction = "both", k = log(nrow(birthwt)), trace = 0)),
  forced = path(step(full, list(lower = ~age + race), direction = "backward", k = log(nrow(birthwt)), trace = 0)),
  gaussian = path(step(price, formula(price), direction = "both", trace = 0)),
  gamma = path(step(update(price, family = Gamma("log"), control = tight), direction = "backward", trace = 0)),
  cox = path(step(coxph(Surv(time, status) ~ trt + celltype + karno + age + prior, veteran), direction = "backward", trace = 0))
)

nested <- function(fit, test, ...) last(anova(update(fit, . ~ 1), update(fit, ...), fit, test = test))[-1]
out$anova <- list(
  gamma = nested(fits$gamma, "F", . ~ Girth), chi = nested(fits$gamma, "LRT", . ~ Girth), probit = nested(fits$probit, "LRT", . ~ Age),
  negbin = last(anova(update(fits$negbin, . ~ 1), update(fits$negbin, . ~ Eth), fits$negbin))[-1])
additive <- lm(Price ~ Type + Origin + Horsepower + Weight, cars93)
out$vif <- as.list(vif(additive)[, 1])
out$wald <- list(gaussian = last(Anova(additive)[1:4, ]), robust = last(Anova(additive, white.adjust = "hc3")[1:4, ]),
                 cox = last(Anova(others$cox, test.statistic = "Wald")))
out$overall <- unname(summary(additive)$fstatistic[1:2])
smooth <- gam(log(Ozone) ~ Solar.R + s(Wind, bs = "cr", sp = 50), data = ozone)
out$smooth <- list(leverage = head(unname(influence(smooth)), 10), HC1 = sqrt(diag(vcov(smooth, sandwich = TRUE)))[[2]])
several <- lm(cbind(mpg, qsec) ~ hp + wt, mtcars)
out$several <- unname(sqrt(diag(vcovHC(several, "HC0"))))
out$ordinal <- unname(sqrt(diag(sandwich(update(others$ordinal, data = housing[rep(1:72, housing$Freq), ], weights = NULL))))[1:6])
writeLines(jsonlite::toJSON(out, auto_unbox = TRUE, digits = 12, na = "null", null = "null"), "figures.json")
