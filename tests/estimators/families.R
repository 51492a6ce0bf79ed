# Writes R's answers for trial.csv to families.json: responses with several levels, mixed models with a scale, profile
# limits, and start and stop times. Run it in this folder: Rscript families.R
for (name in c("MASS", "nnet", "ordinal", "glmmTMB", "survival", "survey", "jsonlite")) {
  suppressMessages(library(name, character.only = TRUE))
}
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
d$grade <- factor(findInterval(d$y, c(9, 10, 11.5)), ordered = TRUE)
d$share <- plogis((d$y - 10) / 3)
d$entry <- floor(d$time * (d$w - 0.5) / 3)
out <- list()
estimates <- function(b, v, m) list(estimate = unname(b), se = unname(sqrt(diag(v)))[seq_along(b)], neg2ll = -2 * c(logLik(m)))
signed <- function(m) c(m$alpha, -m$beta) # linfit has SAS's sign

for (link in c("logit", "probit", "cloglog")) {
  m <- clm(grade ~ A + B + x + offset(-logt), data = d, weights = f, link = link, control = list(gradTol = 1e-10))
  out$ordinal[[link]] <- c(estimates(signed(m), vcov(m), m), list(
    lr = drop1(m, test = "Chisq")$LRT[-1], limits = -confint(profile(m, nsteps = 40))["x", 2:1]
  ))
}
m <- multinom(grade ~ A + x, d, weights = f, reltol = 1e-15, maxit = 1000, trace = FALSE, Hess = TRUE)
out$multinomial <- list(
  estimate = as.vector(coef(m)), se = as.vector(summary(m)$standard.errors), neg2ll = deviance(m),
  chances = unname(fitted(m)[1, ]), lr = deviance(update(m, . ~ . - A)) - deviance(m)
)

ordinals <- list(
  laplace = clmm(grade ~ A + x + (1 | g) + (1 | k), d),
  quadrature = clmm(grade ~ A + x + (1 | g), d, link = "probit", nAGQ = 7)
)
for (name in names(ordinals)) {
  m <- ordinals[[name]]
  out$clmm[[name]] <- c(estimates(signed(m), vcov(m), m), list(G = c(VarCorr(m)$g), effects = -ranef(m)$g[[1]]))
}

fine <- glmmTMBControl(optimizer = optim, optArgs = list(method = "BFGS"), optCtrl = list(reltol = 1e-16, maxit = 1000))
scaled <- suppressWarnings(list(
  counts = glmmTMB(count ~ A + x + offset(logt) + (1 | g) + (1 | k), d, nbinom2, control = fine),
  slopes = glmmTMB(count ~ A + x + offset(logt) + (x | g), d, nbinom2, weights = f, control = fine),
  gamma = glmmTMB(I(cost * y^3 / 1000) ~ A + x + (1 | g / h), d, Gamma("log"), control = fine),
  beta = glmmTMB(share ~ A + x + (1 | g) + (1 | k), d, beta_family(), control = fine),
  fixed = glmmTMB(share ~ A + x, d, beta_family("probit"), weights = f, control = fine)
))
for (name in names(scaled)) {
  m <- scaled[[name]]
  out$scaled[[name]] <- c(estimates(fixef(m)$cond, vcov(m)$cond, m), list(sigma = sigma(m), G = as.vector(VarCorr(m)$cond$g)))
}

m <- glm(cbind(hits, size - hits) ~ A + x, binomial("cloglog"), d, control = glm.control(1e-12))
out$profile <- unname(suppressMessages(confint(profile(m, del = 0.1, maxsteps = 100))))

exact <- coxph.control(eps = 1e-11)
for (ties in c("efron", "breslow")) {
  m <- coxph(Surv(entry, time, died) ~ A + x + strata(h), d, weights = f, ties = ties, control = exact)
  robust <- update(m, cluster = g)
  out$intervals[[ties]] <- c(estimates(coef(m), vcov(m), m), list(
    robust = unname(sqrt(diag(vcov(robust)))), martingale = unname(head(residuals(m), 20)), score = m$score
  ))
}
write_json(out, "families.json", digits = I(10), auto_unbox = TRUE)
