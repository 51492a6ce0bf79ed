# Times the R stack on one workload that compare.py wrote.
#
# Usage: Rscript peers.R DIR NAME
# Needs Debian's r-cran-lmertest, r-cran-pbkrtest, r-cran-emmeans, r-cran-car,
# r-cran-glmmtmb and r-cran-jsonlite.
#
# Prints one JSON line. fit_seconds and job_seconds (fit plus inference) leave out
# reading the CSV and loading packages; fit_cpu and job_cpu are the same in CPU time.
# m2ll is -2 REML log-likelihood under treatment contrasts (its constant depends on
# the coding), summed over refits; least squares gives rss instead. f, df and lsmean
# are there to check answers: the last Type III row and the first LS-mean (estimate,
# SE, df). The fit's own figures also go to stderr at once, in case the rest is cut off.

args <- commandArgs(trailingOnly = TRUE)
if (length(args) != 2) stop("usage: Rscript peers.R DIR NAME")
suppressPackageStartupMessages({
  library(lmerTest)
  library(emmeans)
  for (package in c("pbkrtest", "car", "glmmTMB", "numDeriv")) loadNamespace(package)
})
emm_options(pbkrtest.limit = Inf, lmerTest.limit = Inf, rg.limit = Inf, msg.interaction = FALSE)

now <- function() c(proc.time()[["elapsed"]], sum(proc.time()[1:2]))  # wall, CPU
m2ll <- function(fit) list(m2ll = -2 * as.numeric(logLik(fit)))
first_mean <- function(means) {
  list(lsmean = unlist(summary(means)[1, c("emmean", "SE", "df")], use.names = FALSE))
}

# lme4 fits, without its optional convergence check; lmerTest's derivatives for
# Satterthwaite count as inference. Its Type III table is right under any contrasts.
fit_lmer <- function(formula) {
  do.call(lme4::lmer, list(formula, quote(d), control = lmerControl(calc.derivs = FALSE)))
}
type3 <- function(fit, ddf = "Satterthwaite") {
  last <- tail(anova(as_lmerModLmerTest(fit), type = 3, ddf = ddf), 1)
  list(f = last[["F value"]], df = last$DenDF)
}
mixed <- function(formula, infer = type3) {
  list(fit = function() fit_lmer(formula), criterion = m2ll, infer = infer)
}

jobs <- list(
  small_nested = list(
    fit = function() {
      lapply(grep("^y", names(d), value = TRUE), function(y) {
        fit_lmer(reformulate(c("A", "(1 | A:B)"), y))
      })
    },
    criterion = function(fits) list(m2ll = sum(unlist(lapply(fits, m2ll)))),
    infer = function(fits) lapply(fits, type3)[[1]]
  ),
  slopes = mixed(y ~ arm * time + (time | subject)),
  crossed = mixed(y ~ service * dept + (1 | student) + (1 | lecturer)),
  deep_nested = mixed(y ~ process + (1 | lot) + (1 | wafer)),
  variety_trial = mixed(
    y ~ genotype + (1 | site) + (1 | site:rep:block) + (1 | site:genotype),
    function(fit) c(
      type3(fit, "Kenward-Roger"),
      first_mean(emmeans(fit, "genotype", lmer.df = "kenward-roger", data = d))
    )
  ),
  # The quickest of Debian's packages on this job (nlme::gls takes minutes). It gives residual df only.
  mmrm = list(
    fit = function() glmmTMB::glmmTMB(
      y ~ base + arm * visit + us(0 + visit | subject), d, dispformula = ~0, REML = TRUE
    ),
    criterion = m2ll,
    infer = function(fit) first_mean(emmeans(fit, ~ arm:visit, data = d))
  ),
  # car's Type III table needs sum-to-zero contrasts.
  factorial_ols = list(
    fit = function() {
      lm(y ~ A * B * C + x, d, contrasts = list(A = "contr.sum", B = "contr.sum", C = "contr.sum"))
    },
    criterion = function(fit) list(rss = deviance(fit)),
    infer = function(fit) {
      table <- car::Anova(fit, type = 3)
      means <- emmeans(fit, "A")
      summary(pairs(means, adjust = "tukey"))
      c(list(f = table["A:B:C", "F value"], df = fit$df.residual), first_mean(means))
    }
  ),
  # The first 100 responses only; compare.py multiplies the time.
  many_responses = list(
    fit = function() {
      d <<- d[1:104]
      lapply(paste0("y", 1:100), function(y) {
        suppressMessages(fit_lmer(reformulate(c("arm * time", "(1 | subject)", "(1 | batch)"), y)))
      })
    },
    criterion = function(fits) list(m2ll = sum(unlist(lapply(fits, m2ll)))),
    infer = function(fits) lapply(fits, type3)[[1]]
  ),
  schools = mixed(y ~ x + group + (1 | primary) + (1 | secondary)),
  multi_site = mixed(y ~ site + (1 | genotype) + (1 | genotype:site) + (1 | block)),
  maximal = mixed(y ~ a * b + (a * b | subject) + (a * b | item)),
  # glmmTMB takes half of glmer's time here.
  binary_crossed = list(
    fit = function() glmmTMB::glmmTMB(y ~ x + kind + (1 | person) + (1 | item), d, binomial),
    criterion = m2ll,
    infer = function(fit) list(f = car::Anova(fit)["kind", "Chisq"] / 2)
  ),
  # The last term's sequential test is its type III test. The other rows are not asked of R.
  fixed_subjects = list(
    fit = function() lm(y ~ subject + period + treatment, d),
    criterion = function(fit) list(rss = deviance(fit)),
    infer = function(fit) {
      means <- emmeans(fit, "treatment", nuisance = "subject")
      summary(pairs(means, adjust = "tukey"))
      c(list(f = anova(fit)["treatment", "F value"], df = fit$df.residual), first_mean(means))
    }
  ),
  # nlme has no Satterthwaite df.
  long_series = list(
    fit = function() nlme::gls(y ~ x, d, correlation = nlme::corAR1(form = ~t)),
    criterion = m2ll,
    infer = function(fit) list(f = anova(fit)["x", "F-value"])
  )
)

name <- args[2]
job <- jobs[[name]]
if (is.null(job)) stop("unknown workload; choose from ", toString(names(jobs)))
d <- read.csv(file.path(args[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = NA)

start <- now()
fit <- job$fit()
spent <- round(now() - start, 3)
result <- c(list(workload = name, fit_seconds = spent[1], fit_cpu = spent[2]), job$criterion(fit))
message(json(result))

start <- now()
answers <- job$infer(fit)
spent <- round(spent + now() - start, 3)
writeLines(json(c(result, list(job_seconds = spent[1], job_cpu = spent[2]), answers)))
