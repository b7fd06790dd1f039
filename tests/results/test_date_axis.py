import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rtjax.results.date_axis import label_dates


@pytest.mark.parametrize(("inches", "size"), [(7.05, 9.5), (1.98, 8)])
def test_labels_keep_apart_and_there_are_at_least_two(inches, size):
    figure = Figure(figsize=(inches, 1))
    axes, renderer = figure.add_axes((0, 0.5, 1, 0.5)), FigureCanvasAgg(figure).get_renderer()
    axes.tick_params(labelsize=size)
    for days in (3, 9, 16, 26, 33, 45, 61, 70, 125, 260, 700, 4000):
        first = 19_770  # 2024-02-17, so that the short ones cross the end of a month
        axes.set_xlim(first, first + days)
        label_dates(axes, inches)
        shown = [label for label in axes.get_xticklabels() if first <= label.get_position()[0] <= first + days]
        edges = np.array([label.get_window_extent(renderer).intervalx for label in shown])
        assert len(shown) >= 2 and (edges[1:, 0] - edges[:-1, 1]).min() > 5, days
