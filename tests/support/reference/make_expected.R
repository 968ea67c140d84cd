# Makes expected.csv and replicate_factors.csv. Run it from the repository root:
#   Rscript tests/support/reference/make_expected.R
# Estimates come from glm() and clogit(). A PSU's influence is a numeric derivative, from refits with its weights
# nudged, and the survey package turns those into variances. No formula is shared with pafflow.
suppressMessages({library(survey); library(survival); library(splines)})
here <- "tests/support/reference"
expected <- NULL
keep <- function(case, values) {
  expected <<- rbind(expected, data.frame(case = case, column = names(values), value = sprintf("%.12g", values)))
}

totals <- function(data, w, formula, change, link = "log", fitted = link == "logit") {
  data$w <- w / mean(w)  # large weights give glm() a bad start
  family <- if (link == "log") quasipoisson() else quasibinomial()
  fit <- glm(formula, family, data, weights = w, control = list(epsilon = 1e-14, maxit = 100))
  stopifnot(fit$converged)
  risk <- predict(fit, data, type = "response")
  other <- suppressWarnings(predict(fit, change(data), type = "response"))
  y <- data[[all.vars(formula)[1]]]
  counted <- if (fitted) risk else y
  c(N = sum(w), Y = sum(w * y), Y0 = sum(w * counted * other / risk), beta = unname(coef(fit)[2]))
}
paf <- function(t) unname(1 - t["Y0"] / t["Y"])

# `statistic` takes everyone's weights, and gives a named vector.
linearized <- function(statistic, w, strata, psu) {
  id <- interaction(strata, psu, drop = TRUE)
  z <- do.call(rbind, lapply(levels(id), function(j) {
    (statistic(w * (1 + 1e-4 * (id == j))) - statistic(w * (1 - 1e-4 * (id == j)))) / 2e-4
  }))
  design <- svydesign(~1, strata = strata[match(levels(id), id)], weights = rep(1, nrow(z)), data = data.frame(z))
  value <- statistic(w)
  c(value, setNames(as.vector(SE(svytotal(z, design))), paste0(names(value), "_se")))
}

nhanes <- read.csv("data/nhanes_cholesterol.csv")
nhanes$female <- as.numeric(nhanes$RIAGENDR == 2)
known <- !is.na(nhanes$HI_CHOL)
ages <- c("(19,39]", "(39,59]", "(59,Inf]")
old <- known & nhanes$agecat == ages[3]
adult <- known & nhanes$agecat %in% ages
model <- HI_CHOL ~ female + factor(race)
no_women <- function(data) transform(data, female = 0)
among <- function(who, w, formula = model, change = no_women, ...) totals(nhanes[who, ], w[who], formula, change, ...)
in_nhanes <- function(statistic, strata = nhanes$SDMVSTRA) linearized(statistic, nhanes$WTMEC2YR, strata, nhanes$SDMVPSU)

keep("columns", in_nhanes(function(w) {
  t <- among(old, w)
  crude <- among(old, w, HI_CHOL ~ female)
  c(paf = paf(t), crude_paf = paf(crude), prevalence = t[["Y"]] / t[["N"]], log_ratio = t[["beta"]],
    exposed_among_cases = sum((w * nhanes$HI_CHOL * nhanes$female)[old]) / t[["Y"]], crude_ratio = exp(crude[["beta"]]),
    attributable = (t[["Y"]] - t[["Y0"]]) / t[["N"]] * sum(nhanes$WTMEC2YR[old]))
}))
for (link in c("log", "logit")) for (estimator in c("bruzzi", "greenland-drescher")) {
  keep(paste(link, estimator), in_nhanes(function(w) {
    c(paf = paf(among(adult, w, HI_CHOL ~ female * agecat + factor(race), link = link, fitted = estimator != "bruzzi")))
  }))
}
keep("levels", in_nhanes(function(w) c(paf = paf(among(adult, w, change = function(data) transform(data, race = 3))))))

half <- old & !(nhanes$SDMVSTRA %in% c(75, 76, 77) & nhanes$SDMVPSU == 1)
keep("one PSU of two", in_nhanes(function(w) c(paf = paf(among(half, w)))))
whole <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
fit <- svyglm(model, subset(whole, half), family = quasipoisson(), control = list(epsilon = 1e-14))
keep("one PSU of two", c(df = degf(subset(whole, half)), coefficient = coef(fit)[[2]], coefficient_se = SE(fit)[[2]]))

split_strata <- ifelse(nhanes$SDMVSTRA < 78, nhanes$SDMVSTRA * 10 + nhanes$SDMVPSU, nhanes$SDMVSTRA)
for (rule in c("adjust", "certainty")) {
  options(survey.lonely.psu = rule)
  keep(paste("lonely", rule), in_nhanes(function(w) c(paf = paf(among(old, w))), split_strata))
}

across <- function(w) {
  t <- sapply(ages, function(age) among(known & nhanes$agecat == age, w))
  share <- c(0.5, 0.3, 0.2)
  all <- paf(rowSums(t))
  c(all = all, standardized = 1 - sum(share * t["Y0", ] / t["N", ]) / sum(share * t["Y", ] / t["N", ]),
    old_less_young = paf(t[, 3]) - paf(t[, 1]), old_less_all = paf(t[, 3]) - all)
}
keep("across taylor", in_nhanes(across))
by_replicates <- function(design, statistic) {
  result <- withReplicates(design, function(w, data) statistic(w))
  setNames(c(coef(result), SE(result)), c(names(coef(result)), paste0(names(coef(result)), "_se")))
}
keep("across jackknife", by_replicates(as.svrepdesign(whole, "JKn", mse = TRUE), across))

set.seed(1)
first <- !duplicated(nhanes[c("SDMVSTRA", "SDMVPSU")])
factors <- nhanes[first, c("SDMVSTRA", "SDMVPSU")]
person <- match(paste(nhanes$SDMVSTRA, nhanes$SDMVPSU), paste(factors$SDMVSTRA, factors$SDMVPSU))
factors_of <- function(design, ...) signif(as.matrix(weights(as.svrepdesign(design, ...), "replication"))[first, ], 6)
pairs <- svydesign(~I(SDMVPSU == 1), strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
unstratified <- svydesign(~person, weights = ~WTMEC2YR, data = cbind(nhanes, person))
hadamard_rows <- 2 * hadamard(31) - 1
methods <- list(
  jk1 = list(factors_of(unstratified, "JK1"), type = "JK1", scale = 30 / 31),
  jkn = list(factors_of(whole, "JKn"), type = "JKn", scale = 1, rscales = seq(0.4, 0.7, 0.01)),
  brr = list(factors_of(pairs, "BRR"), type = "BRR"),
  fay = list(factors_of(pairs, "Fay", fay.rho = 0.5), type = "Fay", rho = 0.5),
  bootstrap = list(factors_of(whole, "subbootstrap", replicates = 20), type = "bootstrap"),
  sdr = list(signif(1 + 2^-1.5 * (hadamard_rows[2:32, ] - hadamard_rows[c(3:32, 2), ]), 6), type = "successive-difference"),
  other = list(factors_of(pairs, "Fay", fay.rho = 0.2), type = "other", scale = 0.1, rscales = 0.9)
)
for (name in names(methods)) {
  f <- methods[[name]][[1]]
  factors[paste0(name, "_", seq_len(ncol(f)))] <- f
  given <- list(data = nhanes, weights = ~WTMEC2YR, repweights = f[person, ] * nhanes$WTMEC2YR, mse = TRUE)
  design <- suppressWarnings(do.call(svrepdesign, c(given, methods[[name]][-1])))
  statistic <- function(w) with(list(t = among(old, w)), c(paf = paf(t), coefficient = t[["beta"]]))
  keep(paste("replicates", name), c(by_replicates(design, statistic), df = degf(design)))
}
write.csv(factors, file.path(here, "replicate_factors.csv"), row.names = FALSE)

wilms <- transform(read.csv("data/nwtco.csv"), bad = as.numeric(histol == 2), late = as.numeric(stage > 2))
in_wilms <- function(statistic) linearized(statistic, rep(1, nrow(wilms)), rep(1, nrow(wilms)), wilms$seqno %% 30)
capped <- function(data) transform(data, age = pmin(age, 48))
for (term in c("bs(age, df = 5)", "ns(age, df = 3)", "bs(age, knots = c(24, 60), degree = 2)", "age + I(age^2)",
               "log(age + 1) * late", "poly(age, 3)")) {
  formula <- as.formula(paste("rel ~ bad +", term))
  keep(term, in_wilms(function(w) c(paf = paf(totals(wilms, w, formula, capped, "logit")))))
}
keep("shares", in_wilms(function(w) {
  without <- function(...) paf(totals(wilms, w, rel ~ bad * late + age, function(data) transform(data, ...), "logit"))
  both <- without(bad = 0, late = 0)
  c(bad = (without(bad = 0) + both - without(late = 0)) / 2, both = both, half = without(bad = 0) / 2)
}))

infert <- read.csv("data/infert.csv")
for (set in c("stratum", "parity")) {
  infert$set <- infert[[set]]
  fit <- clogit(case ~ factor(spontaneous) + induced + strata(set), infert, method = "exact", eps = 1e-11)
  log_ratio <- c(0, coef(fit)[1:2])[infert$spontaneous + 1]
  keep(paste("clogit", set), c(paf = 1 - mean(exp(-log_ratio[infert$case == 1])), deviance = -2 * fit$loglik[2],
                               setNames(coef(fit), c("one", "two", "induced"))))
}

# Vaish and Khavjou: svyratio() gives the exposed share p, svyglm() the ratio, and the crude ratio their correlation.
elders <- subset(update(whole, case = HI_CHOL * 1), old)
adjusted <- svyglm(model, elders, family = quasipoisson(), control = list(epsilon = 1e-14))
sums <- svytotal(~I(case * 0 + 1) + case + female + I(case * female), elders)
names(sums) <- dimnames(attr(sums, "var"))[[1]] <- dimnames(attr(sums, "var"))[[2]] <- c("N", "Y", "E", "YE")
inverse <- exp(-coef(adjusted)[[2]])
vaish_se <- function(share) {
  both <- svycontrast(sums, list(p = share, inverse = quote((Y - YE) / (N - E) / (YE / E))))
  parts <- c((1 - inverse) * SE(both)[[1]], -coef(both)[[1]] * inverse * SE(adjusted)[[2]])
  sqrt(drop(parts %*% cov2cor(vcov(both)) %*% parts))
}
keep("vaish", c(paf_se = vaish_se(quote(YE / Y)), attributable_se = vaish_se(quote(YE / N)) * coef(sums)[["N"]]))

schools <- read.csv("data/schools.csv")
finite <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~schools_in_stratum, data = schools)
missed <- function(w) c(paf = paf(totals(schools, w, missed_target ~ poor + ell, function(data) transform(data, poor = 0))))
z <- sapply(1:200, function(j) (missed(schools$pw * (1 + 1e-4 * (1:200 == j))) - missed(schools$pw * (1 - 1e-4 * (1:200 == j)))) / 2e-4)
keep("fpc taylor", c(missed(schools$pw), paf_se = SE(svytotal(z / schools$pw, finite))[[1]]))
keep("fpc jackknife", by_replicates(as.svrepdesign(finite, "JKn", mse = TRUE), missed))

imputed <- read.csv("data/nhanes_imputed.csv.gz")
each <- sapply(1:5, function(number) {
  data <- imputed[imputed$.imp == number, ]
  linearized(function(w) {
    t <- sapply(0:1, function(older) totals(data[data$older == older, ], w[data$older == older], model, no_women))
    c(paf = paf(rowSums(t)), difference = paf(t[, 2]) - paf(t[, 1]), coefficient = t[["beta", 2]])
  }, data$WTMEC2YR, data$SDMVSTRA, data$SDMVPSU)
})
for (name in c("paf", "difference", "coefficient")) {
  pooled <- mice::pool.scalar(each[name, ], each[paste0(name, "_se"), ]^2, n = 16, k = 0)
  keep(paste("imputed", name), c(value = pooled$qbar, se = sqrt(pooled$t), df = pooled$df, lambda = pooled$r / (1 + pooled$r)))
}
write.csv(expected, file.path(here, "expected.csv"), row.names = FALSE, quote = 1)
