# The fit alone, in R's survival package.
suppressMessages(library(survival))
print(coef(clogit(y ~ x + z + u + strata(set), read.csv(commandArgs(TRUE)[1]), method = "exact")))
