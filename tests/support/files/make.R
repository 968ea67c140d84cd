# Synthetic files with special missing values, which Python's libraries cannot write. Run in this folder.
library(haven)
with_tags <- function(tags) data.frame(id = 1:5, score = c(1.6, tagged_na(tags), NA, 0))
write_dta(with_tags(c("a", "z")), "special.dta")
write_xpt(with_tags(c("A", "Z")), "special.xpt", version = 5)
write_sas(with_tags(c("A", "Z")), "special.sas7bdat")
write_sas(data.frame(id = 1:2000), "long.sas7bdat")
