# Writes figures.json. Run `Rscript figures.R` in this folder.
library(survival)

rows <- transform(veteran, w = 0.5 + seq_along(time) %% 4 / 2, f = 1 + seq_along(time) %% 3, o = diagtime / 50,
                  coarse = pmin(ceiling(time / 60), 3), set = seq_along(time) %% 30, celltype = as.character(celltype))
cox <- function(formula, data, ties, weighted = FALSE) {
  data$weight <- if (weighted) data$w else 1
  fit <- coxph(formula, data, weights = weight, ties = ties, robust = FALSE, model = TRUE,
               control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
  list(fit = fit, figures = list(coef = unname(coef(fit)), stdError = sqrt(diag(fit$var)), logLik = fit$loglik))
}
figures <- list()
for (ties in c("efron", "breslow")) {
  cases <- list(
    weights = cox(Surv(time, status) ~ karno + age + celltype + offset(o), rows, ties, TRUE),
    frequencies = cox(Surv(time, status) ~ karno + age, rows[rep(seq_len(nrow(rows)), rows$f), ], ties),
    strata = cox(Surv(time, status) ~ karno + age + strata(set, trt), rows, ties),
    intervals = cox(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), heart, ties),
    tied = cox(Surv(coarse, status) ~ karno + age + strata(trt), rows, ties, TRUE),
    curves = cox(Surv(time, status) ~ karno + age + strata(trt), rows, ties, TRUE)
  )
  figures[[ties]] <- lapply(cases, `[[`, "figures")
  for (name in c("tied", "curves")) {
    base <- basehaz(cases[[name]]$fit, centered = FALSE)
    base <- base[ave(base$hazard, base$strata, FUN = function(h) diff(c(0, h))) > 0, ]
    figures[[ties]][[name]]$hazard <- base$hazard
    figures[[ties]][[name]]$time <- base$time
  }
  curves <- survfit(cases$curves$fit, newdata = rows[c(1, 100), ])
  figures[[ties]]$curves$survival <- summary(curves, times = c(0.5, 8, 100.5, 2000), extend = TRUE)$surv
}

quine <- transform(MASS::quine, w = 1 + seq_along(Days) %% 3)
tight <- glm.control(1e-13, 200)
for (link in c("log", "sqrt")) {
  fit <- eval(bquote(MASS::glm.nb(Days ~ Eth + Age, quine, weights = w, link = .(as.name(link)), control = tight)))
  # glm.nb takes its standard error one loose step short of theta.
  error <- attr(MASS::theta.ml(quine$Days, fitted(fit), weights = quine$w, limit = 50, eps = 1e-11), "SE")
  figures$theta[[link]] <- list(coef = unname(coef(fit)), stdError = unname(sqrt(diag(vcov(fit)))), summary = list(
    theta = fit$theta, thetaStdError = error, aic = fit$aic, deviance = fit$deviance,
    nullDeviance = fit$null.deviance))
}

at_power <- function(p) {
  fit <- glm(Days ~ Eth + Age, statmod::tweedie(p, 0), quine, control = tight)
  height <- function(s) sum(mgcv::ldTweedie(quine$Days, fitted(fit), p = p, phi = exp(s))[, 1])
  best <- optimize(height, c(-2, 3), maximum = TRUE, tol = 1e-10)
  phi <- exp(best$maximum)
  list(coef = unname(coef(fit)), stdError = unname(sqrt(diag(vcov(fit, dispersion = phi)))),
       summary = list(variancePower = p, dispersion = phi, logLikelihood = best$objective))
}
power <- optimize(function(p) at_power(p)$summary$logLikelihood, c(1.2, 1.9), maximum = TRUE, tol = 1e-9)$maximum
figures$tweedie <- list(auto = at_power(power), given = at_power(1.3))

fit <- glm(time ~ karno, Gamma("log"), veteran, control = tight)
phi <- 1 / MASS::gamma.shape(fit, it.lim = 50, eps.max = 1e-10)$alpha
figures$gamma <- list(coef = unname(coef(fit)), stdError = unname(sqrt(diag(vcov(fit, dispersion = phi)))),
                      summary = list(dispersion = phi))

writeLines(jsonlite::toJSON(figures, digits = I(10), auto_unbox = TRUE), "figures.json")
