"""What each column of the published tables means. A name means the same in every table that has it."""

BY = "The subgroup. In a column that is rolled up or standardised, All and Standardized are totals."
GLOSSARY = {
    "analysis": "The name of the analysis in the config.",
    "scenario": (
        "What is taken away or changed: an exposure, several together (a+b), one exposure's average share of "
        "their joint PAF (average:a), or a scenario named in the config."
    ),
    "n": "People, unweighted. In estimates, those analysed: in a two-phase study, those of phase two.",
    "cases": "Cases among the people analysed, unweighted.",
    "population": (
        "The weighted number of people; a yearly average where the note says so. "
        "Empty where cases were oversampled, and in standardised rows."
    ),
    "weighted_cases": "The weighted number of cases. In a two-phase study, the cases of phase one.",
    "share_missing": "The weighted share of the subgroup that was left out for a missing value in the model.",
    "prevalence": "The weighted share of people who are cases. Empty where cases were oversampled.",
    "prevalence_se": "The standard error of prevalence.",
    "exposed_among_cases": "The weighted share of cases who are exposed, or whose values the scenario changes.",
    "exposed_among_cases_se": "The standard error of exposed_among_cases.",
    "measure": "What the ratios are: risk or prevalence ratios (RR), odds ratios (OR) or hazard ratios (HR).",
    "ratio": (
        "The model's RR, OR or HR. In estimates, that of the exposure: empty for totals, and where no one ratio "
        "describes it. In coefficients, the exponential of the coefficient."
    ),
    "ratio_lower": "The lower confidence limit of ratio.",
    "ratio_upper": "The upper confidence limit of ratio.",
    "paf": (
        "The population attributable fraction: the share of cases that would not occur without the exposure, or "
        "under the scenario. It is negative if there would be more cases. PAFs cannot be averaged or added."
    ),
    "paf_se": "The standard error of paf. The Bonferroni method has none.",
    "paf_lower": "The lower confidence limit of paf.",
    "paf_upper": "The upper confidence limit of paf.",
    "attributable": "Attributable cases: paf times weighted_cases. In case-control designs, among the study's cases.",
    "attributable_se": "The standard error of attributable, with the population held fixed.",
    "attributable_lower": "The lower confidence limit of attributable.",
    "attributable_upper": "The upper confidence limit of attributable.",
    "crude_ratio": "The ratio from a model that holds the exposure alone.",
    "crude_paf": "The PAF from a model that holds the exposure, or the scenario's variables, alone.",
    "crude_paf_se": "The standard error of crude_paf.",
    "df": "The degrees of freedom of the t distribution behind the limits. Empty or inf for the normal.",
    "status": (
        "In estimates: ok; fallback (a simpler model or the limit of the full one was used, or a total holds such a "
        "cell or one without an estimate); or not_estimable. In models: used or failed."
    ),
    "model": "The formula that was fitted. A total whose cells used different ones says several.",
    "flag": "What makes the row unreliable. Empty if nothing was found.",
    "note": "Anything else to know about the row, such as why it is empty or suppressed.",
    "kind": "What the row is: a cell, a total over cells, or their standardized average.",
    "suppressed": "Whether the row's numbers are withheld, as it has too few cases to publish.",
    "share_cases_missing": "The weighted share of the subgroup's known cases that was left out.",
    "follow_up": "The time by which the PAF is measured, or overall for all events during follow-up.",
    "direct_paf": "The PAF from the subgroup's own data alone, without smoothing.",
    "direct_paf_se": "The standard error of direct_paf.",
    "direct_paf_lower": "The lower confidence limit of direct_paf.",
    "direct_paf_upper": "The upper confidence limit of direct_paf.",
    "direct_status": "The status of direct_paf.",
    "own_weight": "How much the subgroup's own cases counted in its smoothed ratio, from 0 to 1.",
    "share_exposed": "The weighted share of people who are exposed, or whose values the scenario changes.",
    "variance_from_ratios": "The share of the PAF's variance that comes from the published ratios.",
    "variance_from_missing": "The share of the PAF's variance that is due to missing data: Rubin's lambda.",
    "compared": "The subgroup column whose levels are compared.",
    "reference": "The level that this row is compared with.",
    "difference": "This row's PAF less the reference's.",
    "difference_se": "The standard error of difference, allowing for the covariance of the two PAFs.",
    "difference_lower": "The lower confidence limit of difference.",
    "difference_upper": "The upper confidence limit of difference.",
    "p_value": "The two-sided p-value of the test of no difference.",
    "p_adjusted": "p_value with Holm's adjustment, over an analysis, scenario and compared column. Empty if flagged.",
    "term": "The term of the model. [x] marks the level x of a category, set against its base level.",
    "coefficient": "The term's coefficient: a log RR, OR or HR. Empty if the term was dropped.",
    "coefficient_se": "The standard error of coefficient.",
    "fit": "Which fit this is: the model, a fallback, or the limit of the full model.",
    "reason": "Why the fit failed.",
    "iterations": "How many iterations the fit took.",
    "minus_2_log_likelihood": "−2 times the fit's log-likelihood. With sampling weights it is no basis for a test.",
    "group": "Who is counted: the people read, those left out for each reason, and those analysed.",
}
