"""Labels with characters that mean something to LaTeX, MathJax or matplotlib."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook, pyplot, text

import bayesmixed as bm
from tests.support.common import quietly

LEVELS = ["#1", "$5-$10", "R&D", "_other", "50%"]
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "$a$": np.tile(LEVELS, 24),
        "$b$": np.repeat(["_p", "$q$"], 60),
        "$x$": RNG.normal(size=120),
        "log_dose": RNG.normal(size=120),
        "site_id": [f"${site}$" for site in np.arange(120) % 8],
        "pay_%": RNG.normal(size=120) + np.arange(120) % 8,
    }
)


@functools.cache
def fitted(terms="`$a$` + `$b$` * `$x$` + log_dose + (1 | site_id)"):
    with quietly():
        return bm.Model(f"`pay_%` ~ {terms}", DATA).reml()


def test_a_regression_table_is_text_in_each_format():
    import maketables

    fits = [fitted("C(`$b$`):I(log_dose^2) + I(`$x$` > 0)"), fitted()]
    table = maketables.ETable(fits, notes=r"$\gamma_1$")
    latex = table.make("tex")
    for label in (r"R\&D", r"\$5-\$10", r"50\%", r"\_other", r"log\_dose", r"pay\_\%", r"site\_id"):
        assert label in latex
    rows = [line for line in latex.splitlines() if " & " in line]
    assert not re.search(r"(?<!\\)[$%#_^|>]", "".join(rows).replace(r"$\times$", ""))
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows[1:]} == {2}
    assert r"$\gamma_1$" in latex
    assert latex.isascii()

    markup = table.make("gt").as_raw_html()
    assert "R&amp;D" in markup
    assert "<span>$</span>5-<span>$</span>10" in markup
    cells = "".join(cell.text for row in table.make("docx").tables[0].rows for cell in row.cells)
    assert all(label in cells for label in (*LEVELS[1:], "log_dose", "pay_%", "site_id"))

    renamed = maketables.ETable([fitted()], keep="log_dose", labels={"log_dose": "Dose"})
    assert list(renamed.df.loc["coef"].index) == ["Dose"]


def test_an_answer_is_text_in_html_and_latex():
    answer = fitted().comparisons("$a$").round(2)
    outside = re.sub(
        r'(?s)<div class="tex2jax_ignore mathjax_ignore">.*?</div>', "", answer._repr_html_()
    )
    assert "$" not in outside
    assert r"R\&D - \#1" in answer.to_latex()


def test_a_fits_tables_are_text_in_a_notebook():
    fit = fitted()
    for table in (
        fit.coef(),
        fit.random_effects("site_id").round(1),
        bm.compare({"a": fit}).coefficients,
    ):
        assert table._repr_html_().startswith('<div class="tex2jax_ignore mathjax_ignore">')


def shown(axes):
    """What the figure's texts look like, none of which may be mathematics."""
    figure = axes[0].figure
    figure.draw_without_rendering()
    texts = [part.get_text() for part in figure.findobj(text.Text)]
    pyplot.close(figure)
    assert not [label for label in texts if cbook.is_math_text(label)]
    return {label.replace(r"\$", "$") for label in texts}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda: bm.plots.predictions(fitted(), ["$x$", "$a$", "$b$"]), [*LEVELS, "$b$ = _p"]),
        (lambda: bm.plots.comparisons(fitted(), "$b$", "$a$"), LEVELS),
        (lambda: bm.plots.smooths(fitted(), "$x$"), []),
        (lambda: bm.plots.smooths(fitted("`$b$` + s(`$x$`, by=`$b$`, k=5)")), ["_p", "$q$"]),
        (lambda: bm.plots.caterpillar(fitted()), ["$3$"]),
        (
            lambda: bm.plots.category_probabilities(
                bm.Model("`$a$` ~ `$x$`", DATA, "categorical").ml(), "$x$"
            ),
            LEVELS,
        ),
    ],
)
def test_a_figure_shows_labels_as_they_are(draw, expected):
    with quietly():
        assert set(expected) <= shown(draw())
