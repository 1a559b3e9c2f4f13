# Writes club_sandwich.json from the simulated clusters.csv. Run it in this folder.
library(clubSandwich)
data <- read.csv("clusters.csv")
fit <- lm(y ~ x + a, data)
tests <- coef_test(fit, vcov = "CR2", cluster = data$id)
covariance <- unname(as.matrix(vcovCR(fit, data$id, "CR2")))
values <- list(estimate = tests$beta, df = tests$df_Satt, covariance = covariance)
jsonlite::write_json(values, "club_sandwich.json", digits = 10)
