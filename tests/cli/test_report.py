import base64
import csv
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
import tomlkit
from support import WELL, changed, cli

from openmm_rare import InputError, Run

NAME = "<script>$a_{$ & co"
FIGURES = {
    "committor": {"committors"},
    "ffs": {"crossing-probability", "path-lengths", "ancestry", "forecast", "sample-paths"},
    "rosenbluth": {"crossing-probability", "acceptance"},
    "nested-tps": {"mean-path-energy", "heat-capacity", "path-volume"},
    "pptis": {"crossing-probability", "path-lengths", "acceptance"},
    "reactive-flux": {"free-energy", "kappa"},
    "retis": {"crossing-probability", "path-lengths", "acceptance"},
    "time-tis": {"crossing-probability", "acceptance"},
    "tps": {"path-lengths", "acceptance", "sample-paths"},
    "tps-rate": {"correlation", "crossing-probability", "acceptance"},
}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def released(method, folder):
    archive = Path(__file__).parents[1] / f"storage/released/methods/format-1-{method}.tar.xz"
    shutil.unpack_archive(archive, folder / method, filter="data")
    return Run(folder / method)


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """From the command line, which writes the report unasked."""
    folder = tmp_path_factory.mktemp("report")
    tables = changed(WELL, states={"A": "x < -0.9", NAME: "x > 0.9"}, stop__relative_error=0.25)
    tables = changed(tables, variables={"minus": "-x"}, sampling__order="-minus", dynamics__temperature=0.4)
    (folder / "run.toml").write_text(tomlkit.dumps(tables))
    out = folder / "=<b>é"
    assert cli("run", folder / "run.toml", "--out", out, "--platform", "compiled", "--workers", 1).returncode == 0
    return Run(out)


def test_the_page_stands_alone_and_leads_with_the_rate_and_a_verdict(hostile):
    page = Page((hostile.directory / "report.html").read_text(encoding="utf-8"))
    assert re.search(rf"Rate: {hostile.result.rate.value:.3g} ± .*95%.*\sConverged\.", page.text)
    assert hostile.result["citations"][0] in page.text
    assert len(page.sources) == 6
    for source in page.sources:
        ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))


def test_the_csv_holds_the_data_and_names_stay_text(hostile):
    page = Page((hostile.directory / "report.html").read_text(encoding="utf-8"))
    assert (NAME in page.text, "=<b>é" in page.text, "script" in page.tags) == (True, True, False)
    head, *rows = csv.reader((hostile.directory / "report/crossing-probability.csv").open())
    assert head == ["series", "'-minus", "probability", "stderr"]
    assert [float(row[2]) for row in rows] == hostile.result["crossing_curve"]["value"]
    *_, last = csv.reader((hostile.directory / "report/running-estimate.csv").open())
    assert float(last[2]) == hostile.result.rate.value


@pytest.mark.parametrize("method", FIGURES)
def test_every_method_has_its_figures(tmp_path, method):
    page = released(method, tmp_path).report()
    for suffix in ("svg", "csv"):
        assert FIGURES[method] <= {file.stem for file in page.parent.glob(f"report/*.{suffix}")}


def test_runs_are_set_side_by_side_and_nothing_else_is_overwritten(hostile, tmp_path):
    others = [released(method, tmp_path).directory for method in ("retis", "tps")]
    for _ in range(2):
        assert cli("report", hostile.directory, *others, cwd=tmp_path).stdout == "comparison.html\n"
    assert "retis is another problem than the first" in Page((tmp_path / "comparison.html").read_text("utf-8")).text
    rows = list(csv.reader((tmp_path / "comparison/rates.csv").open(encoding="utf-8")))
    assert [row[1] for row in rows[1:]] == ["'=<b>é", "retis", "tps"]
    (tmp_path / "thesis.html").write_text("mine")
    with pytest.raises(InputError, match="is no report"):
        hostile.report(tmp_path / "thesis.html")


def test_a_notebook_shows_a_run_and_a_result(hostile):
    assert str(hostile.result.rate) in Page(hostile.result._repr_html_()).text
    assert Page(hostile._repr_html_()).tags == {"iframe"}
