"""The table for a paper, in every format."""

import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, LabelWarning
from tests.support import fit, survey
from tests.support.choices import model, trips

LABELS = ["<b>", "50%", "a|b", "*x* _y_ `z`", r"$\alpha$ & #1", "[a](b) ~~c~~ &amp;"]
KEYS = ["x", "w", "b", "expert1", "Share", "Gate"]


@pytest.fixture(scope="module")
def awkward(res):
    return res.table(rename=dict(zip(KEYS, LABELS, strict=True)), title="<i> 5% |")


def parsed(html):
    """The tags, and the text of each row's cells."""
    tags, rows, parser, inside = set(), [], HTMLParser(), []

    def start(tag, attributes):
        tags.add(tag)
        if tag == "tr":
            rows.append([])
        elif tag in ("td", "th"):
            rows[-1].append("")
            inside.append(tag)

    def data(text):
        if inside:
            rows[-1][-1] += text

    parser.handle_starttag, parser.handle_data = start, data
    parser.handle_endtag = lambda tag: tag in inside and inside.pop()
    parser.feed(html)
    return tags, rows


def compiled(latex, folder):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (folder / "t.tex").write_text(head + latex + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-500:]
    return done.stdout


def test_every_estimate_is_in_its_place_with_its_error_and_stars(res):
    frame = res.table(digits=4).to_frame()
    for name, row in res.summary_frame().iterrows():
        block, *label, term = name.split(".", 1 if name.startswith("gate") else 2)
        section, expert = f"y = {label[0]}" if label else "Gate", f"expert{block[-1]}"
        stars = "*" * int((row["pvalue"] < np.array([0.1, 0.05, 0.01])).sum())
        assert frame.loc[(section, term, "coef"), expert] == f"{row['coef']:.4f}{stars}"
        assert frame.loc[(section, term, "se"), expert] == f"({row['se']:.4f})"
    assert set(frame["expert1"]["Gate"]) == {""}
    assert frame.loc[("Fit", "Share", "")].tolist() == [f"{share:.3f}" for share in res.shares]
    assert frame.loc[("Fit", "BIC", ""), "expert1"] == f"{res.bic:.2f}"


def test_what_stands_beneath(res):
    row, key = res.summary_frame(0.1).loc["expert2.b.w"], ("y = b", "w")
    for below, expected in {
        "z": f"({row['z']:.2f})",
        "pvalue": f"({row['pvalue']:.3f})",
        "ci": f"[{row['ci_lower']:.3f}, {row['ci_upper']:.3f}]",
    }.items():
        frame = res.table(below=below, alpha=0.1).to_frame()
        assert frame.loc[(*key, below), "expert2"] == expected
    bare = res.table(below=None, stars=False, statistics=[], notes=False)
    assert set(bare.to_frame().index.unique("statistic")) == {"coef"}
    assert "*" not in str(bare)


def test_stars_at_other_levels(res):
    p = res.pvalues["expert2.b.w"]
    table = res.table(stars=[p * 0.99, p * 1.01])
    assert table.to_frame().loc[("y = b", "w", "coef"), "expert2"].count("*") == 1
    assert f"* p < {p * 1.01:g}, ** p < {p * 0.99:g}." in table.notes[1]


def test_small_coefficients_get_more_digits(data):
    res = fit(data.assign(w=data["w"] * 1000), "y ~ x + w", 1, None)
    cell = res.table().to_frame().loc[("y = c", "w", "se"), "expert1"]
    assert float(cell.strip("()")) == pytest.approx(res.bse["expert1.c.w"], rel=0.06)


def test_renaming_reaches_into_terms(data):
    res = fit(data.rename(columns={"w": "a:b"}), "y ~ x * Q('a:b') + C(g, Treatment('q'))", 1, None)
    table = res.table(rename={"x": "X", "a:b": "W", "g": "G", "r": "R", "y": "Y", "c": "C"})
    terms = table.to_frame().xs(("Y = C", "coef"), level=[0, 2]).index
    assert set(terms) == {"Intercept", "G: p", "G: R", "X", "W", "X \N{MULTIPLICATION SIGN} W"}
    assert "INTERCEPT" in str(res.table(rename=str.upper))
    with pytest.warns(LabelWarning, match="'expert_1'.*Did you mean 'expert1'"):
        res.table(rename={"expert_1": "One"})


def test_choosing_rows(res):
    frame = res.table(which="expert", terms=["g"], statistics=["icl"], below=None).to_frame()
    assert frame.index.unique("term").tolist() == ["g[T.q]", "g[T.r]", "ICL"]
    assert res.table(which="gate").to_frame().index.unique("section").tolist() == ["Gate", "Fit"]


@pytest.mark.parametrize(
    "bad",
    [{"digits": -1}, {"stars": [5]}, {"below": "t"}, {"rename": ["x"]}, {"terms": ["v"]}],
    ids=lambda bad: next(iter(bad)),
)
def test_bad_options_are_named(res, bad):
    with pytest.raises(InputError, match=f"^{next(iter(bad))}"):
        res.table(**bad)


def test_missing_errors_leave_no_stars_and_say_why():
    merged = fit(survey(300), "y ~ x", gate="~ z").merge_to(1, refit=False)
    assert not re.search(r"\*|nan|parentheses", str(merged.table()))
    assert "no standard errors" in merged.table().notes[-1]


def test_text_lines_up_the_decimal_points(res):
    lines = [line for line in str(res.table()).splitlines() if re.search(r"\d\.\d{3}\W*$", line)]
    assert len({line.rindex(".") for line in lines if line.startswith("  ")}) == 1


def test_labels_stay_text_in_html(awkward):
    tags, rows = parsed(awkward.as_html())
    assert tags <= {"div", "table", "caption", "tr", "th", "td", "p"}
    assert all(any(label in cell for row in rows for cell in row) for label in LABELS)


def test_markdown_renders_to_the_same_cells_as_html(awkward):
    markdown = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    tags, rows = parsed(markdown.render(awkward.as_markdown()))
    assert tags <= {"p", "strong", "em", "table", "thead", "tbody", "tr", "th", "td"}
    assert rows == [[*row, "", ""][:3] for row in parsed(awkward.as_html())[1]]


def test_latex_is_escaped(awkward):
    latex = awkward.as_latex(label="tab:fit")
    for text in (r"\textless{}b\textgreater{}", r"50\%", r"a\textbar{}b", r"\label{tab:fit}"):
        assert text in latex


def test_a_long_table_is_continued_with_every_row(data):
    data = data.assign(y=np.arange(len(data)) % 9)
    res = fit(data, "y ~ x + w + g", 1, None)
    latex = res.table(stars=False).as_latex()
    assert latex.count(r"\begin{table}") == latex.count("(continued)") + 1 > 1
    errors = re.findall(r"& \((\d\.\d+)\)", latex)
    assert_allclose(np.array(errors, dtype=float), res.bse, atol=5e-4)


def test_a_smaller_font_is_tried_before_a_second_page(data):
    latex = (
        fit(data.assign(y=np.arange(len(data)) % 5), "y ~ x + w + g", 1, None).table().as_latex()
    )
    assert r"\footnotesize" in latex.splitlines()[1]
    assert "(continued)" not in latex


def test_a_wide_table_is_continued_with_every_column(data):
    effects = fit(data.assign(y=np.arange(len(data)) % 13), "y ~ x", 1, None).get_margeff()
    latex = effects.table(digits=6).as_latex()
    assert "(continued)" in latex
    errors = re.findall(r"& \((\d\.\d+)\)", latex)
    assert_allclose(np.array(errors, dtype=float), effects.margeff_se.loc["x"], atol=1e-6)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_page(awkward, res, data, tmp_path):
    long = fit(data.assign(y=np.arange(len(data)) % 11), "y ~ x * w + g", 1, None)
    tables = [awkward, long.table(below="ci"), long.summary(), long.get_margeff().table()]
    tables += [res.get_margeff().table(below="ci", digits=n) for n in (3, 4, 5, 6)]
    log = compiled("\n\n".join(table.as_latex() for table in tables), tmp_path)
    assert not re.search("Overfull|too large", log), log


@pytest.mark.parametrize("which", ["prob", "gate", "expert"])
def test_marginal_effects_side_by_side(res, which):
    effects = res.get_margeff(which=which)
    frame = effects.table(digits=5, stars=False).to_frame()
    for label, value in effects.margeff.loc["x"].items():
        section, column = (f"y = {label[1]}", label[0]) if which == "expert" else ("", label)
        assert frame.loc[(section, "x", "coef"), column] == f"{value:.5f}"
        assert (
            frame.loc[(section, "x", "se"), column] == f"({effects.margeff_se.loc['x', label]:.5f})"
        )


def test_a_choice_model_with_shared_and_fixed_coefficients():
    options = {"by_alternative": "~ income + time", "gate": "~ age", "reference": "car"}
    ties = {"shared": ["income"], "fixed": {"expert2.air.time": 0.01}}
    res = model(trips(), "chosen ~ price", **options, **ties).fit()
    table = res.table(digits=4, stars=False)
    frame = table.to_frame()
    sections = ["Attributes", "mode = air", "mode = bus", "mode = car", "Gate", "Fit"]
    assert frame.index.unique("section").tolist() == sections
    for place, names in {
        ("Attributes", "price"): ["expert1.price", "expert2.price"],
        ("mode = bus", "income (shared)"): ["shared.bus.income"] * 2,
        ("mode = car", "time"): ["expert1.car.time", "expert2.car.time"],
    }.items():
        assert frame.loc[(*place, "coef")].tolist() == [f"{v:.4f}" for v in res.params[names]]
        assert frame.loc[(*place, "se")].tolist() == [f"({v:.4f})" for v in res.bse[names]]
    assert frame["expert2"].xs(("mode = air", "time"), level=[0, 1]).tolist() == [
        "0.0100",
        "(fixed)",
    ]
    assert "utility (reference: car)" in table.notes[0]
    assert not any("missing" in note for note in table.notes)


def test_summary2_has_frames_as_in_statsmodels(res):
    summary = res.summary2(0.1, "%.2f")
    frame = summary.tables[1]
    assert frame.columns.tolist() == ["Coef.", "Std.Err.", "z", "P>|z|", "[0.05", "0.95]"]
    assert_allclose(frame, res.summary_frame(0.1))
    line = next(line for line in str(summary).splitlines() if line.startswith("gate2.z "))
    assert line.split()[1:] == [f"{value:.2f}" for value in frame.loc["gate2.z"]]


def test_a_learnt_penalty_shows_its_evidence(res):
    shrunk = res.model.fit(res.params, alpha="evidence")
    table = shrunk.table()
    assert (
        table.to_frame().loc[("Fit", "Log-evidence", ""), "expert1"] == f"{shrunk.log_evidence:.2f}"
    )
    assert not re.search(r"\bnan\b", f"{table}{shrunk.summary2()}{shrunk.profiles()}", re.I)
    assert "Log-evidence" not in str(res.table())
