import io

import numpy as np
import pytest
from getdist import MCSamples

from hartlap_like.plots.labels import math_label
from hartlap_like.plots.triangle import triangle_figure

LABELS = {
    "b_1_lrg": ("b_1_lrg", r"\mathrm{b\_1\_lrg}"),
    "fs8": (r"$f\sigma_8$", r"f\sigma_8"),
    "A": (r"\textrm{A}_1", r"\mathrm{A}_1"),
    "H0": (r"$H_0$ in km/s", r"H_0\text{ in km/s}"),
    "odd": (r"\mymacro{", r"\mathrm{odd}"),
}


@pytest.mark.parametrize("name", LABELS)
def test_a_label_is_kept_where_it_can_be_drawn(name):
    assert math_label(name, LABELS[name][0]) == LABELS[name][1]


def test_any_names_can_be_drawn(rng):
    labels = [label for label, _ in LABELS.values()]
    chains = {
        name: MCSamples(samples=rng.normal(size=(300, 5)), names=list(LABELS), labels=labels)
        for name in ("_first", r"$\bad$")
    }
    figure = triangle_figure(chains, list(LABELS), None)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=40)
    assert np.size(png.getbuffer()) > 5000
    assert [text.get_text().strip() for text in figure.legends[0].texts] == ["_first", r"\$\bad\$"]
