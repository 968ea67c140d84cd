# The fit alone, in R's survival package. Prints its seconds, without those of starting R and reading the file.
suppressMessages(library(survival))
people <- read.csv(commandArgs(TRUE)[1])
model <- as.formula(commandArgs(TRUE)[2])
seconds <- system.time(fit <- coxph(model, people, ties = "breslow", robust = TRUE))
cat(seconds[["elapsed"]], coef(fit)[["x"]], sqrt(vcov(fit)["x", "x"]), "\n")
