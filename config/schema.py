"""The whole config."""

from typing import Self

from pydantic import Field, model_validator

from pafflow.config.analysis import Analysis, must_differ
from pafflow.config.base import Table
from pafflow.config.data import Data
from pafflow.config.design import Design, Prevalences, TwoPhase
from pafflow.config.flags import Flags
from pafflow.config.risks import SideFile


class Resources(Table):
    memory_limit: str | None = Field(default=None, pattern=r"(?i)^\d+(\.\d+)? ?[KMGT]i?B$")
    threads: int | None = Field(default=None, ge=1)


class Config(Table):
    title: str = ""
    suppress_below: int | None = Field(default=None, ge=0)
    data: Data
    variables: dict[str, str] = {}
    design: Design
    analysis: list[Analysis] = Field(min_length=1)
    flags: Flags = Field(default_factory=Flags)
    resources: Resources = Field(default_factory=Resources)

    @property
    def tables(self) -> dict[str, Data]:
        """Every table that a run reads, by a name that is safe in SQL."""
        tables, data = {"people": self.data}, self.data
        if isinstance(self.design, TwoPhase) and (own := self.design.phase_one):
            tables["phase_one"] = Data.model_validate(own.model_dump() | {"where": data.where, "missing": data.missing})
        for analysis in self.analysis:
            for key in ("risks", "burden"):
                if isinstance(file := getattr(analysis, key), SideFile):
                    tables[self.table_name(analysis, key)] = file.as_data()
        return tables

    def table_name(self, analysis: Analysis, key: str) -> str:
        return f"{key}_{[each.name for each in self.analysis].index(analysis.name)}"

    @model_validator(mode="after")
    def _analyses_fit_the_design(self) -> Self:
        must_differ("the analysis name", (analysis.name for analysis in self.analysis))
        self.flags.settle(self.design)
        if isinstance(self.design, Prevalences) and (self.data.count or self.data.imputation):
            raise ValueError("the rows of a summary are prevalences, not people: remove `count` and `imputation`.")
        for analysis in self.analysis:
            analysis.settle(self.design, self.design.type)
            if analysis.suppress_below is None:
                analysis.suppress_below = self.suppress_below
        return self
