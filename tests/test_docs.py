"""The docs' examples run and print what the docs show, and the reference pages are complete."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import polars as pl
import pytest
from scipy import stats

import pafflow
from pafflow.commands.demo import demo
from pafflow.config import analysis, data, design, schema
from pafflow.config.base import Table
from pafflow.tasks.results.schema import COLUMNS
from pafflow.terminal.summary import print_summary

ROOT = Path(__file__).parent.parent
WORKED = ["config", "surveys", "case-control", "matched", "two-phase", "surveillance", "python"]


def page(name):
    return next((ROOT / "docs").rglob(f"{name}.md")).read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    demo(folder, direct=True)
    return folder


@pytest.mark.parametrize("name", WORKED)
def test_examples(name, demo_folder, monkeypatch):
    """An analysis goes with the latest [data] above it. A text block shows lines of the latest output."""
    monkeypatch.chdir(demo_folder)
    start, printed = "", None
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page(name)):
        if language == "text":
            assert {" ".join(line.split()) for line in block.splitlines()} <= printed
            continue
        with redirect_stdout(io.StringIO()) as output:
            if language == "python":
                exec(block, {})
            elif language == "toml":
                head, mark, analyses = block.partition("[[analysis]]")
                start = head or start
                if mark:
                    Path("example.toml").write_text(start + mark + analyses, encoding="utf-8")
                    results = pafflow.run("example.toml", direct=True, report=False)
                    assert results.estimates["paf"].count()
                    print_summary(results)
        printed = {" ".join(line.split()) for line in output.getvalue().splitlines()} or printed
    assert printed


def test_the_demo_finds_its_true_pafs(demo_folder):
    rows = pl.read_csv(demo_folder / "synthetic-states-results" / "estimates.csv")
    cells = rows.filter(pl.col("state") != "All", ~pl.col("age_group").is_in(["All", "Standardized"]))
    truth = pl.read_csv(demo_folder / "data" / "synthetic_true_pafs.csv")  # FIPS order is alphabetical
    assert len(cells) == 204
    assert (cells["status"] == "fallback").any()
    covered = truth["paf"].is_between(cells["paf_lower"], cells["paf_upper"]).sum()
    assert covered >= stats.binom.ppf(0.001, 204, 0.95)
    (nation,) = rows.filter(state="All", age_group="All").to_dicts()
    assert nation["paf_lower"] < truth["paf"].dot(truth["cases"]) / truth["cases"].sum() < nation["paf_upper"]
    assert "synthetic" in (demo_folder / "report.html").read_text(encoding="utf-8")


def test_the_demo_keeps_what_is_the_users(tmp_path):
    from pafflow.commands.demo_files import lay_out

    lay_out(tmp_path / "demo")
    (tmp_path / "demo" / "survey.toml").write_text("mine")
    assert lay_out(tmp_path / "demo") == [tmp_path / "demo" / "survey.toml"]
    assert (tmp_path / "demo" / "survey.toml").read_text() == "mine"
    with pytest.raises(pafflow.PafflowError, match="holds other files"):
        lay_out(tmp_path)


def test_every_config_key_and_result_column_is_documented():
    tables = [each for module in (analysis, data, design, schema) for each in vars(module).values()]
    keys = {key for each in tables if isinstance(each, type) and issubclass(each, Table) for key in each.model_fields}
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", page("config")))))
    assert keys <= documented
    assert {name for columns in COLUMNS.values() for name in columns} <= set(re.findall(r"`(\w+)`", page("outputs")))
    for key, field in schema.Flags.model_fields.items():
        assert f"| `{key}` | {field.default} |" in page("config")


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
