import re
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil_pipeline.reading.codebook import Codebook, FileColumn, Metadata
from gerbil_pipeline.report import render

SCRIPT = "</script><script>document.title='run'</script>"
IMAGE = "<img src=x onerror=\"document.title='run'\">"
NAMES = ["<script>", SCRIPT, "$$x^2$$", "{{ 7 * 7 }} @name", "^a.*$"]
RECORD = {
    "changes": [{"item": SCRIPT, "change": IMAGE, "reason": "a planted reason"}],
    "warnings": [IMAGE],
    "timings": {"read": 0.5, "sample": 12.25},
    "versions": {"gerbil-pipeline": "9.9"},
}


@pytest.fixture(scope="module")
def panel():
    random, people = np.random.default_rng(0), 400
    a, b, c, d = (random.normal(size=(people, 1)) + random.normal(size=(4, people, 3))).reshape(4, -1)
    values = [a * b, a, np.where(c > 0, IMAGE, "$$y$$"), b, np.digitize(d, [-1, 0, 1])]
    frame = gerbil.ampute(pl.DataFrame(dict(zip(NAMES, values, strict=True))), share=0.7, mechanism="MCAR")
    keys = {"id": np.repeat(range(people), 3), "wave": np.tile(["1 <b>", "2 $$", "3"], people)}
    frame = frame.hstack(pl.DataFrame(keys))
    return gerbil.impute(frame, id="id", wave="wave", iterations=40, imputations=3, holdout=0.2).diagnostics


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    flags = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags, chromium_sandbox=False)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report and steps through its items. Any console message or further request fails the test."""
    page, complaints, file = browser.new_page(offline=True), [], tmp_path / "report.html"
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: request.url == file.as_uri() or complaints.append(request.url))

    def open_report(html):
        file.write_text(html, "utf-8")
        page.goto(file.as_uri())
        for _ in range(page.locator("#item option").count()):
            page.click("#next")
            page.wait_for_selector("body[data-drawn]")
        return page

    yield open_report
    page.close()
    assert complaints == []


def test_every_chart_is_drawn_offline_and_names_stay_text(panel, visit):
    page = visit(render(panel, RECORD))
    assert page.title() == "Imputation report"
    assert sorted(page.locator("#item option").all_text_contents()) == sorted(NAMES)
    assert page.locator("img").count() == 0
    assert page.locator("#findings a").first.text_content() in {name for name in NAMES if "<script>" in name}
    assert IMAGE in page.locator("#changes").text_content()
    charts = "nonresponse dropout distribution course traces transitions partners mixing correlations checks"
    for chart in charts.split():
        assert page.locator(f"#{chart} canvas").first.bounding_box()["width"] > 300, chart
    page.locator("#missing a", has_text="$$x^2$$").click()
    assert page.input_value("#item") == "$$x^2$$"


@pytest.mark.parametrize(
    ("columns", "verdict"),
    [
        ({"a": [1.5, 2.5, 4.0], "b": ["x", "y", "x"]}, "No value was imputed."),
        (
            {"a": [1.5, None, 4.0, 2.0], "b": ["x", "y", "x", None], "c": [1, 1, None, 1]},
            "The chains stopped too early.",
        ),
    ],
)
def test_a_run_with_little_to_show_still_has_a_page(visit, columns, verdict):
    diagnostics = gerbil.impute(pl.DataFrame(columns), iterations=1, imputations=1).diagnostics
    assert visit(render(diagnostics, {})).locator("h1").text_content() == verdict


def test_the_inputs_labels_are_shown():
    frame = pl.DataFrame({"sex": [1.0, 2.0, None] * 20, "age": np.arange(60)})
    column = FileColumn("sex", "sex", None, "Float64", "Float64", Metadata("Sex at birth", {1: "male", 2: "female"}))
    html = render(
        gerbil.impute(frame, iterations=1).diagnostics, {}, Codebook(columns=(column,), long_items={"sex": column.item})
    )
    assert '"1 male","2 female"' in html
    assert "Sex at birth" in html


def test_the_methods_paragraph_states_what_was_done_and_found(panel):
    paragraph = re.search("<blockquote.*?>(.*)</blockquote>", render(panel, RECORD))[1]
    for fact in (
        "400 respondents over 3 waves",
        "3 imputations",
        "40 iterations",
        "Pipeline 9.9",
        "material misfit in",
    ):
        assert fact in paragraph


def test_300_items_over_30_waves_stay_under_5_mb(panel):
    def widened(frame):
        copies = pl.DataFrame({"copy": [f" of the questionnaire's block {k}" for k in range(60)]})
        names = [pl.col(name) + pl.col("copy") for name in ("item", "other") if name in frame]
        wide = frame.join(copies, how="cross").with_columns(names).drop("copy") if names else frame
        if "wave" not in frame or "statistic" in frame:
            return wide
        return pl.concat(wide.with_columns(pl.col("wave") + str(k)) for k in range(10))

    frames = {name: widened(frame) for name, frame in vars(panel).items() if isinstance(frame, pl.DataFrame)}
    large = replace(panel, **frames)
    assert large.missingness["item"].n_unique() == 300
    assert len(render(large, RECORD).encode()) < 5_000_000
