from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from rtjax import InputError
from tests.results.made_up import ODD_GROUPS, UNRELIABLE, made_up


class Page(HTMLParser):
    """The tags, links and text of an HTML file, as a browser would take them."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def words(figure):
    return [text.get_text() for text in (*figure.texts, *(t for legend in figure.legends for t in legend.texts))]


def test_the_report_stands_alone_and_keeps_users_text_as_text(tmp_path):
    folder = made_up(ODD_GROUPS, notices=(UNRELIABLE,)).save(tmp_path)
    page = Page(folder / "report.html")
    assert page.links and all(link.startswith("data:image/png") for link in page.links)
    assert not page.tags & {"script", "link", "i", "u"}
    for text in ("UNRELIABLE", UNRELIABLE.message, "<u>cases</u>.csv", *ODD_GROUPS, "weekday[6]", "pareto_k"):
        assert text in page.text
    assert "the epidemic was" not in page.text
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(folder / "links.csv").shape == (16, 11)


def test_a_reliable_report_leads_with_a_plain_sentence(tmp_path):
    text = Page(made_up(dated=False).save(tmp_path) / "report.html").text
    assert "On day 35 the epidemic was likely growing" in text and "UNRELIABLE" not in text


def test_the_figure_draws_the_estimates_the_data_and_the_truth():
    fit = made_up()
    rt = fit.estimates().query("variable == 'rt'")
    figure = fit.plot(truth=pd.DataFrame({"date": rt["date"].dt.strftime("%Y-%m-%d"), "true_rt": 1.25}))
    drawn = [np.asarray(line.get_ydata(), float) for line in figure.axes[0].lines]
    assert any(np.array_equal(y, rt.query("kind == 'estimate'")["median"]) for y in drawn)
    assert any(len(y) == len(rt) and (y == 1.25).all() for y in drawn)
    observed = fit.observations.counts("cases").value
    assert any(np.array_equal(line.get_ydata(), observed) for line in figure.axes[1].lines)
    assert {"Truth", "Data", "Forecast", "From partial data"} <= set(words(figure))


def test_data_that_a_model_regrouped_are_drawn_as_it_fitted_them():
    weeks = pd.DataFrame({"day": made_up().posterior.days[[6, 13, 20]], "cases": [30.0, np.nan, 50.0]})
    fit = made_up(tables={"fitted_data": weeks})
    assert any(list(line.get_ydata()) == [30, 50] for line in fit.plot("cases").axes[0].lines)
    assert list(fit.draws["observed_data"]["cases"].values) == [30, 50]


def test_a_figure_labels_an_unreliable_fit_and_a_sensitivity_band():
    band = pd.DataFrame({"day": made_up().posterior.days, "variable": "rt", "lower": 0.9, "upper": 1.6})
    labels = words(made_up(notices=(UNRELIABLE,), tables={"sensitivity_band": band}).plot("rt"))
    assert "Sensitivity band (not a credible interval)" in labels
    assert any("UNRELIABLE" in label for label in labels)


def test_heat_maps_show_the_matrix_and_the_correlations():
    fit = made_up(ODD_GROUPS)
    links, correlation = (image for axes in fit.plot(["links", "correlation"]).axes for image in axes.images)
    np.testing.assert_allclose(links.get_array(), np.median(fit.posterior.matrices["links"], axis=(0, 1)))
    assert correlation.get_array()[0, 1] == pytest.approx(1)
    assert abs(correlation.get_array()[0, 2]) < 4 / np.sqrt(1000)
    with pytest.raises(InputError, match="Did you mean 'links'"):
        fit.plot("link")
