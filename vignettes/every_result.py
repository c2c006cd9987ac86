"""Print every result of every kind of model, to compare two versions of the package.

    python vignettes/every_result.py > after.txt
    PYTHONPATH=path/to/other/version python vignettes/every_result.py > before.txt

The data are simulated with fixed seeds. Errors and warnings are printed with the results.
"""

import argparse
import pickle
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import moestat
from moestat import SGMLMoE

PEOPLE, TASKS = 150, 6
MODES = ["bus", "car", "rail", "none"]
NAMES = {"expert1": "First", "x": "The x", "price": "Fare"}


def survey() -> pd.DataFrame:
    """A row per answer, from two kinds of people."""
    rng, n = np.random.default_rng(1), PEOPLE * TASKS
    z = rng.normal(size=PEOPLE)
    sign = np.where(z + rng.logistic(size=PEOPLE) / 3 > 0.3, -1, 1).repeat(TASKS)
    x, price, g = rng.normal(size=n), rng.uniform(1, 3, n), rng.choice(list("pqr"), n)
    logits = np.column_stack([0 * x, 2 * sign * x + (g == "q"), sign * (1 - x) + price - 2])
    codes = (logits + rng.gumbel(size=(n, 3))).argmax(axis=1)
    counts = rng.multinomial(8, np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True))
    data = pd.DataFrame({"y": np.array(list("abc"))[codes], "code": codes, "x": x, "price": price})
    data[["na", "nb", "nc"]] = counts
    return data.assign(
        g=g,
        z=z.repeat(TASKS),
        id=np.arange(n) // TASKS,
        town=np.arange(n) // (3 * TASKS),
        item=np.arange(n) % TASKS,
        times=rng.integers(1, 4, n),
        weight=rng.uniform(1, 3, PEOPLE).repeat(TASKS),
        outside=sign + rng.normal(size=n),
        gaps=np.where(rng.random(n) < 0.05, np.nan, x),
        has_c=(codes == 2) | (rng.random(n) < 0.8),
        telling=np.where(codes == 2, "u", rng.choice(list("uv"), n)),
    )


def choices() -> pd.DataFrame:
    """A row per alternative, with a column for each kind of response."""
    rng, n = np.random.default_rng(2), PEOPLE * TASKS
    z = rng.normal(size=PEOPLE)
    second = (z + rng.logistic(size=PEOPLE) > 0.3).repeat(TASKS)[:, None]
    price, time = rng.uniform(1, 3, (2, n, 4))
    brand = rng.choice(list("pqr"), (n, 4))
    utility = np.where(second, -3 * price - 0.3 * time, -price - 2 * time) + (brand == "q")
    noisy = utility + rng.gumbel(size=(n, 4))
    ranks = (-noisy).argsort(axis=1).argsort(axis=1) + 1
    counts = rng.multinomial(5, np.exp(utility) / np.exp(utility).sum(axis=1, keepdims=True))
    columns = {"price": price, "time": time, "brand": brand, "rank": ranks, "count": counts}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).assign(
        chosen=ranks.ravel() == 1,
        mark=1 * (ranks.ravel() == 1) - (ranks.ravel() == 4),
        offered=(ranks.ravel() == 1) | (rng.random(4 * n) < 0.9),
        mode=MODES * n,
        case=np.arange(n).repeat(4),
        id=np.arange(PEOPLE).repeat(4 * TASKS),
        z=z.repeat(4 * TASKS),
        weight=rng.uniform(1, 3, PEOPLE).repeat(4 * TASKS),
        outside=rng.normal(size=n).repeat(4),
    )


def models() -> Iterator[tuple[str, SGMLMoE, pd.DataFrame, dict[str, Any]]]:
    """Each kind of model, with rows to predict for and the options of its fit."""
    data, long = survey(), choices()
    plain, panel = "y ~ x + price + g", {"groups": "id", "gate": "~ z"}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}, "use_t": True}
    by_formula: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "plain": (plain, {"gate": "~ z"}, {}),
        "one expert": (plain, {"n_experts": 1}, {"cov_type": "HC0"}),
        "groups": (plain, panel, clustered),
        "frequency weights": (plain, {"gate": "~ z", "freq_weights": "times"}, {}),
        "sampling weights": (plain, panel | {"sampling_weights": "weight"}, {"cov_type": "opg"}),
        "ties": (plain, panel | {"shared": ["price"], "fixed": {"b.g[T.r]": 0}}, {}),
        "availability": (plain, panel | {"available": {"c": "has_c"}}, {}),
        "curves": ("y ~ bs(x, df=4) + np.abs(price - 2) + g", panel, {"alpha": "evidence"}),
        "gaps": ("y ~ gaps * price", panel, {"alpha": "firm"}),
        "separation": ("y ~ x + telling", panel, {}),
        "ordinal": ("code ~ x + price", panel | {"ordinal": True}, {"method": "em"}),
        "counts": ("na + nb + nc ~ x + price", panel, {"method": "bfgs"}),
        "items": ("y ~ C(item)", panel, {"accelerate": False, "maxiter": 200}),
    }
    for name, (formula, options, fit) in by_formula.items():
        yield name, SGMLMoE.from_formula(formula, data, **options), data[:60], fit
    exog = data[["x", "price", "z"]].assign(const=1.0)
    yield "arrays", SGMLMoE(data["y"], exog), exog[:60].join(data["y"]), {"n_starts": 2}
    attributes = "~ price + time + brand"
    by_choices: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "choice": (f"chosen {attributes}", {"available": "offered"}, {}),
        "by alternative": ("chosen ~ np.log(price)", {"by_alternative": "~ time + outside"}, {}),
        "unlabelled": (f"chosen {attributes}", {"alternative": None}, {"alpha": "evidence"}),
        "opt-out": (f"chosen {attributes}", {"opt_out": "none", "sampling_weights": "weight"}, {}),
        "ranks": (f"rank {attributes}", {"response": "ranks"}, {}),
        "best and worst": (f"mark {attributes}", {"response": "best_worst"}, {}),
        "choice counts": (f"count {attributes}", {"response": "counts", "shared": ["time"]}, {}),
    }
    for name, (formula, options, fit) in by_choices.items():
        options = panel | {"case": "case", "alternative": "mode"} | options
        yield name, SGMLMoE.from_choices(formula, long, **options), long[:240], fit


def fit_calls(res: Any) -> dict[str, Callable[[], Any]]:
    """What can be asked of a fit without new rows."""
    model, rename = res.model, {"expert1": "First"}
    has_one_price = "expert1.price" in res.params or "shared.price" in res.params
    price = "price" if has_one_price or "none" in model.classes else f"{model.classes[1]}.price"
    attributes = "params bse pvalues gate_params expert_params llf llnull aic bic icl shares"
    attributes += " relative_entropy penalties term_penalties mle_retvals starts responsibilities"
    attributes += " llr_pvalue fittedvalues resid_pearson resid_misclassified mixing_measure"
    methods = "summary summary2 table summary_frame cov_params equality_tests shares_conf_int"
    methods += " wald_test_terms profiles pred_table evaluate individual_params item_scores"
    methods += " simulate dsc_path dendrogram get_margeff plot_coefficients plot_calibration"
    calls = {name: lambda name=name: getattr(res, name) for name in attributes.split()}
    calls |= {name: getattr(res, name) for name in methods.split()}
    return calls | {
        "hessian": lambda: model.hessian(res.params),
        "score_obs": lambda: model.score_obs(res.params),
        "exog": lambda: [model.endog, model.exog, model.exog_gate],
        "gbic": lambda: res.info_criteria("gbic"),
        "renamed": lambda: [res.summary(rename=rename), res.profiles(rename=rename)],
        "latex": lambda: res.table(equality=True, below="ci", rename=NAMES).as_latex("tab:a"),
        "markup": lambda: [res.table().as_html(), res.summary().as_markdown()],
        "elasticities": lambda: res.get_margeff("mean", "eyex").summary(rename=rename),
        "gate effects": lambda: res.get_margeff(which="gate", method="eydx", aggregate=True),
        "expert effects": lambda: res.get_margeff(which="expert").table(rename=NAMES),
        "curves": lambda: res.plot_probabilities("z", "expert", rename=rename),
        "distal": lambda: [(out := res.distal_outcomes(["outside"])).summary(), out, out.bse],
        "wtp": lambda: [(out := res.willingness_to_pay(price)), out.table(rename=NAMES)],
        "wtp plot": lambda: res.willingness_to_pay(price, method="simulation").plot_intervals(),
        "bootstrap": lambda: [(out := res.bootstrap(4)), out.conf_int()],
        "parametric": lambda: res.bootstrap(3, "parametric").draws,
        "lrtest": lambda: res.bootstrap_lrtest(1, n_starts=2),
        "merges": lambda: [res.dsc_path(merge="likelihood"), res.merge_to(1, False).summary()],
        "trees": lambda: [res.dendrogram().plot(rename=rename), res.dendrogram().plot_path()],
        "one logit": lambda: res.one_logit().summary(),
        "selection": lambda: [(out := res.select_experts()), out.table, out.results_at(1).pvalues],
        "saved": lambda: pickle.loads(pickle.dumps(res)).get_prediction().summary_frame(),
    }


def prediction_calls(res: Any, new: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    dearer = new.assign(price=new["price"] * (1 + np.arange(len(new)) % 2 / 4))
    holed = new.assign(price=new["price"].mask(new.index == 5))
    kinds = "prob label gate expert posterior linear"
    calls = {kind: lambda kind=kind: res.predict(holed, kind) for kind in kinds.split()}
    return calls | {
        "history": lambda: [res.predict(new, kind, history=True) for kind in ("prob", "posterior")],
        "intervals": lambda: res.get_prediction(holed, "expert").summary_frame(),
        "average": lambda: res.get_prediction(holed, average=True).summary_frame(),
        "scenarios": lambda: res.scenarios({"now": new, "later": dearer, "fit": None}),
        "given history": lambda: res.scenarios({"now": new}, "gate", history=new, agg_weights=1),
        "surplus": lambda: res.consumer_surplus(dearer, holed, "price"),
        "scores": lambda: [res.evaluate(holed), res.evaluate(new, True), res.pred_table(new)],
    }


def selection_calls(model: SGMLMoE) -> dict[str, Callable[[], Any]]:
    def everything(selection: Any) -> list[Any]:
        opened = pickle.loads(pickle.dumps(selection))
        fits = [opened.results, opened.results_at(3, shrunk=False), opened.one_logit]
        return [selection, selection.table, selection.plot(), *(fit.summary() for fit in fits)]

    return {
        "evidence": lambda: everything(model.select_experts()),
        "cv": lambda: everything(model.select_experts("cv", max_experts=3, folds=2)),
        "sweep": lambda: everything(model.sweep(range(1, 4), "evidence")),
    }


def as_text(value: Any) -> str:
    """Numbers to ten digits. A long table is given by its ends and its sums."""
    if isinstance(value, list):
        return "\n".join(map(as_text, value))
    if isinstance(value, Figure):
        texts = [text.get_text() for text in value.findobj(plt.Text) if text.get_text()]
        lines = [line.get_xydata() for axes in value.axes for line in axes.lines]
        plt.close(value)
        return as_text([repr(texts), *lines])
    if isinstance(value, np.ndarray | pd.Series):
        value = pd.DataFrame(value)
    if not isinstance(value, pd.DataFrame):
        return f"{value:.10g}" if isinstance(value, float) else str(value)
    sums = value.select_dtypes("number").abs().sum().to_frame().T
    shown = value if len(value) <= 30 else value.iloc[np.r_[:6, -6:0]]
    parts = (part.to_csv(float_format="%.10g") for part in (shown, sums))
    return f"{value.shape} {value.attrs}\n{''.join(parts)}"


def report(heading: str, call: Callable[[], Any]) -> Any:
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            value = call()
        except moestat.InputError as error:
            value = f"InputError: {error}"
    said = (f"{warning.category.__name__}: {warning.message}" for warning in heard)
    print(f"## {heading}", *said, as_text(value), sep="\n")
    return value


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="the kinds of model to print")
    only = parser.parse_args(arguments).only
    for name, model, new, options in models():
        if only and name not in only:
            continue
        res = report(f"{name}: fit", lambda model=model, options=options: model.fit(**options))
        calls = fit_calls(res) | prediction_calls(res, new)
        if name in ("plain", "ties", "opt-out"):
            calls |= selection_calls(model)
        for what, call in calls.items():
            report(f"{name}: {what}", call)


if __name__ == "__main__":
    main()
