# Simulates trial.csv, and writes R's answers for it to reference.json. Run it in this folder: Rscript reference.R
for (name in c("MASS", "survival", "survey", "sandwich", "emmeans", "lme4", "car", "jsonlite")) {
  suppressMessages(library(name, character.only = TRUE))
}
set.seed(8)
n <- 260
d <- data.frame(A = sample(c("a1", "a2", "a3"), n, TRUE, c(5, 3, 2)), B = sample(c("b1", "b2", "b3"), n, TRUE, c(2, 3, 4)))
d$B[d$A == "a3" & d$B == "b3"] <- "b1" # an empty cell
d$x <- round(rnorm(n, 2), 2)
d$twice <- 2 * d$x + 1 # a redundant covariate
g <- sample(18, n, TRUE, 4 + 1:18)
h <- sample(3, n, TRUE)
k <- sample(9, n, TRUE)
d$g <- sprintf("g%02d", g); d$h <- paste0("h", h); d$k <- paste0("k", k); d$S <- paste0("s", g %% 3)
d$w <- round(runif(n, 0.5, 3), 2); d$f <- sample(3, n, TRUE); d$logt <- round(runif(n, -0.5, 1), 2)
d$pop <- c(s0 = 20, s1 = 9, s2 = 50)[d$S]; d$big <- 30 * d$pop
eta <- 0.5 * (d$A == "a2") - 0.4 * (d$B == "b2") + 0.3 * (d$x - 2)
mixed <- eta + rnorm(18, 0, 0.7)[g] + rnorm(54, 0, 0.5)[3 * g - 3 + h] + rnorm(9, 0, 0.5)[k] + rnorm(18, 0, 0.4)[g] * (d$x - 2)
d$y <- round(10 + mixed + rnorm(n) * (1 + (d$A == "a1")), 2)
d$sick <- rbinom(n, 1, plogis(mixed)); d$size <- sample(3:12, n, TRUE); d$hits <- rbinom(n, d$size, plogis(mixed - 0.5))
d$count <- rpois(n, exp(1 + mixed + d$logt)); d$cost <- round(rgamma(n, 4, 4 / exp(2 + eta)), 2)
d$time <- ceiling(10 * rexp(n, exp(mixed))); d$died <- rbinom(n, 1, 0.75)
d$gappy <- ifelse(d$g == "g03" | runif(n) < 0.05, NA, d$y); d$lone <- ifelse(d$g == "g05", "s3", d$S)
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE, na = "")
d <- read.csv("trial.csv", stringsAsFactors = TRUE)

out <- list()
full <- function(response, more = "") as.formula(paste(response, "~ A * B + x + twice", more))
tight <- glm.control(1e-10, 100) # glm judges rank at a thousandth of this
in_order <- function(b) b[order(ifelse(grepl(":", names(b)), names(b), ""))] # the last factor fastest, as in linfit
estimates <- function(b, v) {
  b <- in_order(b[!is.na(b)])
  list(estimate = unname(b), se = unname(sqrt(diag(as.matrix(v))[names(b)])))
}
means <- function(m, ...) {
  s <- summary(suppressMessages(emmeans(m, "A", cov.reduce = mean, ...)), infer = TRUE)
  list(estimate = s[[2]], se = s$SE, lower = s[[5]], upper = s[[6]])
}
# glm's covariance comes from the weights before its last step, so it is started again at its own answer.
settled <- function(formula, family, w = rep(1, n), offset = rep(0, n)) {
  environment(formula) <- environment()
  d$w <- w; d$offset <- offset
  m <- glm(formula, family, d, weights = w, offset = offset, control = tight, mustart = if (family$link == "identity") rep(mean(eval(formula[[2]], d)), n))
  for (i in 1:20) m <- glm(formula, family, d, weights = w, offset = offset, control = tight, etastart = predict(m))
  m
}
glms <- list(
  logit = settled(full("sick"), binomial()), probit = settled(full("sick"), binomial("probit")),
  cloglog = settled(full("cbind(hits, size - hits)"), binomial("cloglog")),
  weighted_trials = settled(full("cbind(hits, size - hits)"), binomial(), d$f),
  quasibinomial = settled(full("cbind(hits, size - hits)"), quasibinomial()),
  poisson = settled(full("count"), poisson(), offset = d$logt), sqrt = settled(full("count"), poisson("sqrt"), d$w),
  quasipoisson = settled(full("count"), quasipoisson()), gamma = settled(full("cost"), Gamma()),
  gamma_log = settled(full("cost"), Gamma("log"), d$w), gamma_identity = settled(full("cost"), Gamma("identity")),
  gaussian = settled(full("y"), gaussian(), d$w), gaussian_log = settled(full("y"), gaussian("log"))
)
nb <- function(formula) glm.nb(formula, d, control = tight)
glms$negative_binomial <- nb(full("count", "+ offset(logt)"))
for (name in names(glms)) {
  m <- glms[[name]]
  out$glm[[name]] <- c(estimates(coef(m), vcov(m)), list(
    p = unname(in_order(coef(summary(m))[, 4])), deviance = deviance(m), null_deviance = m$null.deviance, aic = AIC(m),
    fitted = head(fitted(m)), predicted_se = head(predict(m, se.fit = TRUE)$se.fit),
    pearson = head(residuals(m, "pearson")), deviance_residual = head(residuals(m)), leverage = head(hatvalues(m)),
    cooks_d = head(cooks.distance(m))
  ))
}
out$theta <- c(glms$negative_binomial$theta, glms$negative_binomial$SE.theta)
out$theta_test <- anova(nb(count ~ x), nb(count ~ x + A))[2, "LR stat."]
m <- settled(cost ~ A + x, Gamma("log"), d$w)
out$gamma_shape <- unlist(gamma.shape(m, it.lim = 100, eps.max = 1e-10))
out$means$logit <- means(glm(sick ~ A * B + x, binomial, d, control = tight), type = "response")
out$means$rate <- means(glm(count ~ A + B + x + offset(logt), poisson, d, control = tight), type = "response", offset = 0)
out$means$gamma <- means(settled(cost ~ A + B + x, Gamma()), type = "response", offset = 0)

sums <- list(A = contr.sum, h = contr.sum)
for (family in c("poisson", "quasipoisson")) {
  m <- glm(count ~ A * h + x, family, d, contrasts = sums, control = tight)
  scale <- summary(m)$dispersion
  out$tests[[family]] <- list(anova(m)$Deviance[-1] / scale, Anova(m, type = 2)[[1]], Anova(m, type = 3)[[1]])
}
out$tests$wald <- Anova(m <- settled(sick ~ C(A, sum) * C(h, sum) + x, binomial("probit")), type = 3, test = "Wald")$Chisq[-1]
out$tests$wald_2 <- Anova(m, type = 2, test = "Wald")$Chisq
out$tests$cox <- anova(coxph(Surv(time, died) ~ A + x + h, d))$Chisq[-1]
X <- model.matrix(~ A * h + x, d, contrasts.arg = sums)
within <- function(term) coxph(Surv(time, died) ~ X[, !attr(X, "assign") %in% c(0, term)], d)$loglik[2]
out$tests$cox_marginal <- 2 * (within(0) - sapply(1:4, within))

robust <- list(ols = lm(full("y"), d), weighted = lm(full("y"), d, weights = w), probit = glms$probit)
for (name in names(robust)) for (type in paste0("HC", 0:3)) {
  m <- robust[[name]]
  out$robust[[name]][[type]] <- estimates(coef(m), vcovHC(m, type))$se
  if (name == "ols" || type %in% c("HC0", "HC1")) {
    out$cluster[[name]][[type]] <- estimates(coef(m), vcovCL(m, d$g, type = type))$se
  }
}

exact <- coxph.control(eps = 1e-11, iter.max = 50)
life <- function(more = "") full("Surv(time, died)", more)
coxes <- list(
  efron = coxph(life(), d, control = exact), breslow = coxph(life(), d, ties = "breslow", control = exact),
  strata = coxph(life("+ strata(S, h) + offset(logt)"), d, control = exact),
  whole_weights = coxph(life(), d, weights = f, control = exact), weights = coxph(life(), d, weights = w, control = exact),
  robust = coxph(life(), d, robust = TRUE, ties = "breslow", control = exact),
  cluster = coxph(life("+ strata(h)"), d, weights = w, cluster = g, control = exact)
)
for (name in names(coxes)) {
  m <- coxes[[name]]
  out$cox[[name]] <- c(estimates(coef(m), vcov(m)), list(
    neg2ll = -2 * m$loglik, aic = AIC(m), score = m$score, martingale = head(residuals(m)),
    deviance = head(residuals(m, "deviance"))
  ))
}
m <- coxph(Surv(time, died) ~ A + B + x, d, control = exact)
out$means$cox <- means(m, type = "response")
out$cox_predictions <- lapply(predict(m, head(d), se.fit = TRUE, reference = "zero"), unname)

designs <- list(
  weights = svydesign(~1, weights = ~w, data = d), strata = svydesign(~1, strata = ~S, weights = ~w, fpc = ~big, data = d),
  clusters = svydesign(~g, weights = ~w, data = d), all = svydesign(~g, strata = ~S, weights = ~w, fpc = ~pop, data = d),
  reused = svydesign(~k, strata = ~S, weights = ~w, nest = TRUE, data = d)
)
surveyed <- function(m) c(estimates(coef(m), vcov(m)), list(df = m$df.residual))
for (name in names(designs)) {
  s <- designs[[name]]
  start <- predict(settled(full("sick"), quasibinomial("probit"), d$w))
  out$survey[[name]] <- list(
    ols = surveyed(svyglm(full("y"), s)), missing = surveyed(svyglm(full("gappy"), s)),
    probit = surveyed(svyglm(full("sick"), s, family = quasibinomial("probit"), etastart = start)),
    cox = with(m <- svycoxph(Surv(time, died) ~ A + B + x + strata(h), s, control = exact), c(estimates(coef(m), vcov(m)), df = degf.resid))
  )
}
for (rule in c("certainty", "adjust")) {
  options(survey.lonely.psu = rule)
  out$single[[rule]] <- surveyed(svyglm(y ~ A + x, svydesign(~g, strata = ~lone, weights = ~w, data = d)))
}

fine <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9), check.rankX = "silent.drop.cols")
trials <- function(more) full("cbind(hits, size - hits)", more)
glmers <- list(
  laplace = glmer(full("sick", "+ (1 | g)"), d, binomial, fine),
  quadrature = glmer(full("sick", "+ (1 | g)"), d, binomial("probit"), fine, nAGQ = 7),
  counts = glmer(full("count", "+ offset(logt) + (1 | g)"), d, poisson, fine, nAGQ = 5),
  nested = glmer(trials("+ (1 | g / h)"), d, binomial, fine),
  crossed = glmer(full("count", "+ offset(logt) + (1 | g) + (1 | k)"), d, poisson, fine, weights = f),
  cloglog = glmer(trials("+ (1 | g / h) + (1 | k)"), d, binomial("cloglog"), fine),
  slopes = glmer(trials("+ (x | g) + (1 | k)"), d, binomial, fine)
)
for (name in names(glmers)) {
  m <- glmers[[name]]
  out$glmm[[name]] <- c(estimates(fixef(m), vcov(m)), list(
    G = as.vector(VarCorr(m)$g), effects = as.vector(t(ranef(m)$g)), neg2ll = -2 * c(logLik(m)), fitted = head(fitted(m))
  ))
}
write_json(out, "reference.json", digits = I(10), auto_unbox = TRUE)
