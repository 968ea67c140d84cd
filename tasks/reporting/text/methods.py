"""The methods paragraph, its assumptions and its references, each true to the run's config."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pafflow._version import __version__
from pafflow.tasks.reporting.text.account import fits
from pafflow.tasks.reporting.text.references import REFERENCES
from pafflow.tasks.reporting.view import View
from pafflow.tasks.results.remarks import FEW_CASES
from pafflow.tasks.results.words import level_text, series
from pafflow.tasks.variances import VARIANCES


@dataclass(frozen=True)
class Methods:
    paragraphs: list[tuple[str, str]]  # what the analyses share comes first, without a name; then each one's own
    assumptions: list[str]
    references: list[str]


def describe_methods(views: Sequence[View]) -> Methods:
    each = [[*_model(view), *_estimator(view), *_uncertainty(view), *_across_cells(view)] for view in views]
    shared = [sentence for sentence in each[0] if all(sentence in other for other in each)]
    closing = [_flags(views), f"The analysis used pafflow {__version__}."]
    paragraphs = [("", " ".join([*_data(views[0]), *shared, *closing]))]
    for view, sentences in zip(views, each, strict=True):
        if own := [sentence for sentence in sentences if sentence not in shared]:
            paragraphs.append((view.analysis.name, " ".join(own)))
    text = " ".join(paragraph for _, paragraph in paragraphs)
    return Methods(paragraphs, list(_assumptions(views)), [full for cited, full in REFERENCES.items() if cited in text])


def _data(view: View) -> Iterator[str]:
    data = view.results.config.data
    if data.synthetic:
        yield "The data are synthetic, and describe no real population."
    yield f"We analysed {view.study.describe()}."
    if data.where:
        kept = ", keeping the full design for variances" * view.study.is_survey
        yield f"The population was restricted to {data.where}{kept}."


def _model(view: View) -> Iterator[str]:
    analysis, study = view.analysis, view.study
    regression = "log-linear regression (Poisson estimating equations)" if analysis.link == "log" else study.regression
    weighted = "weighted " * bool(study.sampling.weight)
    where = f", separately in each subgroup by {series(analysis.by)}" * bool(analysis.by)
    yield f"We fitted {weighted}{regression}{where}, leaving out people with a missing value."
    case = "" if analysis.case is None else f", with the outcome {level_text(analysis.case)} as a case"
    yield f"The model was {analysis.model}{case}."
    counts = fits(view)
    if analysis.fallback:
        tried = "; then ".join(
            f"the model without {text.strip()[1:].strip()}" if _drops_one(text) else f"“{text}”"
            for text in analysis.fallback
        )
        yield f"Where it failed, through separation or lack of convergence, we tried {tried}."
    if counts["limit"] or counts["suppressed"]:
        yield "Where no model had a finite estimate, we took the full model’s limit."


def _drops_one(fallback: str) -> bool:
    return fallback.strip().startswith("-") and not set(fallback.strip()[1:]) & set("+-~")


def _estimator(view: View) -> Iterator[str]:
    analysis = view.analysis
    odds = not view.study.samples_population
    if analysis.estimator == "bruzzi":
        ratio = "odds ratio" if odds else "ratio of fitted risks"
        yield (
            "The population attributable fraction (PAF) was one minus the mean, over the observed cases, of the "
            f"inverse of their {ratio} (Bruzzi et al., 1985)."
        )
    else:
        yield (
            "The population attributable fraction (PAF) compared the cases that the model predicts with and without "
            f"the exposure{', with odds ratios standing for risk ratios' * odds} (Greenland and Drescher, 1993)."
        )
    references = {name.lower(): level_text(level) for name, level in analysis.reference.items()}
    if analysis.exposure:
        levels = series(f"{name} to {references.get(name.lower(), '0 (no)')}" for name in analysis.exposure)
        yield f"Removing the exposure meant setting {levels}{', singly and together' * (len(analysis.exposure) > 1)}."
    if analysis.partition:
        yield "The joint PAF was split into average shares over all orders of removal (Eide and Gefeller, 1995)."
    for scenario in analysis.scenario:
        changes = series(f"{name} to {level_text(value)}" for name, value in scenario.set.items())
        reach = f", for {100 * scenario.reach:.10g}% of people" * (scenario.reach < 1)
        yield f"The scenario “{scenario.name}” set {changes}{reach}; its PAF is an impact fraction."
    if analysis.scale_to_population:
        yield "Counts were scaled up for the people left out for missing values."


def _uncertainty(view: View) -> Iterator[str]:
    analysis, study, variance = view.analysis, view.study, VARIANCES[view.analysis.variance]
    level = f"{100 * analysis.level:.10g}%"
    if not variance.has_se:
        yield (
            f"The {level} confidence intervals combined {50 * (1 + analysis.level):.10g}% intervals for the exposed "
            f"share and for the ratio by Bonferroni’s inequality (Natarajan et al., 2007), {_quantile(view)}."
        )
        return
    yield f"Standard errors came from {variance.source.format(study.describe_replicates())}."
    if not variance.needs_replicate_weights:
        yield from study.describe_variance()
    scale = {"log": "on log(1 − PAF)", "wald": "on the PAF itself", "logit": "on logit(PAF) where the PAF was positive"}
    otherwise = " and otherwise on log(1 − PAF)" * (analysis.interval == "logit")
    yield f"The {level} confidence intervals were symmetric {scale[analysis.interval]}{otherwise}, {_quantile(view)}."
    if study.samples_population:
        yield "Attributable cases have Wald intervals, with the population size held fixed."


def _quantile(view: View) -> str:
    df = view.study.describe_df(VARIANCES[view.analysis.variance].needs_replicate_weights)
    if view.analysis.small_sample:
        cap = "Kish’s effective number of exposed or of unexposed cases, whichever was smaller"
        df = f"{df}, but no more than {cap}" if df else f"degrees of freedom equal to {cap}"
    return f"using the t distribution with {df}" if df else "using the normal distribution"


def _across_cells(view: View) -> Iterator[str]:
    analysis = view.analysis
    if analysis.rollup:
        yield (
            f"Totals over {series(analysis.rollup)} summed cases and attributable cases, not PAFs, with any covariance "
            "between subgroups; a subgroup without an estimate entered with no attributable cases."
        )
    if view.is_yearly:
        yield "Counts that span several years are yearly averages."
    for name, standard in analysis.standardize.items():
        if standard == "us2000":
            to = "the 2000 US standard population (Klein and Schoenborn, 2001)"
        else:
            to = "the weights " + series(f"{weight:.10g} for {level}" for level, weight in dict(standard).items())
        yield f"PAFs were directly standardised for {name} to {to}."
    for name, reference in analysis.compare.items():
        yield (
            f"Each level of {name} was compared with {level_text(reference)} by a Wald test of the difference in PAF, "
            "allowing for their covariance, and p-values were adjusted for multiple comparisons (Holm, 1979)."
        )
    if analysis.suppress_below:
        yield f"Results based on fewer than {analysis.suppress_below:,} cases were suppressed."


def _flags(views: Sequence[View]) -> str:
    config, study = views[0].results.config, views[0].study
    variances = [VARIANCES[view.analysis.variance] for view in views]
    limits = config.flags
    rules = {
        f"fewer than {FEW_CASES} cases": True,
        f"fewer than {limits.min_exposed_cases:,} exposed cases": limits.min_exposed_cases,
        f"fewer than {limits.min_unexposed_cases:,} unexposed cases": limits.min_unexposed_cases,
        f"unequal weights that left an effective number of either below {limits.min_effective_cases:g}": (
            limits.min_effective_cases and study.sampling.weight
        ),
        f"fewer than {limits.min_df:g} degrees of freedom": limits.min_df and study.samples_population,
        f"over {100 * limits.max_share_missing:.10g}% of people left out": limits.max_share_missing < 1,
        f"over {100 * limits.max_share_not_estimable:.10g}% of cases in subgroups without an estimate": any(
            analysis.rollup or analysis.standardize for analysis in config.analysis
        ),
        "replicates without an estimate": any(
            each.leaves_out_psus or each.needs_replicate_weights for each in variances
        ),
        "a fit in the limit": True,
    }
    return f"Estimates were flagged as unreliable for {series((rule for rule, on in rules.items() if on), 'or')}."


def _assumptions(views: Sequence[View]) -> Iterator[str]:
    yield (
        "The exposure causes the outcome, and the model holds every confounder in the right form. "
        "Otherwise the PAF describes an association, not cases that could be prevented."
    )
    yield "Removing the exposure gives people the risk of the unexposed, and changes nothing else about them."
    yield "People with missing values are like those analysed, and the variables are measured without error."
    yield from views[0].study.assumptions
    yield "The intervals cover sampling error alone, not bias from any of the above."
