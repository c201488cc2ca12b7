# Writes concordance.json. Run `Rscript concordance.R` in this folder.
library(survival)

rows <- transform(veteran, w = 0.5 + seq_along(time) %% 4 / 2, f = 1 + seq_along(time) %% 3, o = diagtime / 50,
                  coarse = pmin(ceiling(time / 60), 3), set = seq_along(time) %% 30, fold = seq_along(time) %% 3)
of_fit <- function(fit) concordance(fit)$concordance
pairs_in_fold <- function(k) {
  fit <- coxph(Surv(time, status) ~ karno + age, rows[rows$fold != k, ], weights = w)
  held <- rows[rows$fold == k, ]
  concordance(Surv(time, status) ~ predict(fit, held), held, weights = w, reverse = TRUE)$count[1:3]
}
pairs <- rowSums(sapply(0:2, pairs_in_fold))
figures <- c(
  weights = of_fit(coxph(Surv(time, status) ~ karno + age + celltype + offset(o), rows, weights = w)),
  frequencies = of_fit(coxph(Surv(time, status) ~ karno + age, rows[rep(seq_len(nrow(rows)), rows$f), ])),
  strata = of_fit(coxph(Surv(time, status) ~ karno + age + strata(set, trt), rows)),
  tied = of_fit(coxph(Surv(coarse, status) ~ karno + strata(trt), rows, weights = w)),
  intervals = of_fit(coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), heart)),
  folds = unname((pairs[1] + pairs[3] / 2) / sum(pairs))
)
writeLines(paste0("{", paste(sprintf('"%s": %.15g', names(figures), figures), collapse = ", "), "}"), "concordance.json")
