# Random formulas with what terms() makes of each. Usage: Rscript r_terms.R 400 > r_terms.tsv
set.seed(1)
columns <- data.frame(y = 1, a = 1, b = 1, c = 1, d = 1, e = 1)
leaves <- c(rep(letters[1:5], 4), "log(a)", "I(a + b)", "offset(w)", "0", "1", ".")
shapes <- c(
  rep("L + R", 6), "L - R", "L - (R)", "L:R", "L * R", "L / R", "L %in% R", "(L)^2", "(L + R)^3", "L^2", "-L", "+L",
  "(L):(R)", "(L) * (R)", "(L)/(R)", "(L) %in% (R)"
)
grow <- function(depth) {
  if (depth <= 0) return(sample(leaves, 1))
  sub("R", grow(depth - sample(2, 1)), sub("L", grow(depth - 1), sample(shapes, 1)))
}
for (i in seq_len(as.integer(commandArgs(TRUE)))) {
  text <- paste("y ~", grow(sample(4, 1)))
  found <- tryCatch(terms(as.formula(text), data = columns), error = function(error) NULL)
  if (is.null(found)) next
  fields <- c(text, attr(found, "intercept"), length(attr(found, "offset")), attr(found, "term.labels"))
  writeLines(paste(fields, collapse = "\t"))
}
