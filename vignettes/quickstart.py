"""The whole workflow on real data: fit, choose the number of experts, and read them.

The data are the 1996 American National Election Study, which statsmodels ships. Does
every voter's party follow from their ideology in the same way, or are there kinds of
voter? And are the kinds told apart by education, or by the gap that they see between
the candidates?

This script needs no other file, so you can copy it as a template.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.api as sm

from moestat import SGMLMoE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
parser.add_argument("--quick", action="store_true", help="no effect: the full run is short")
out = parser.parse_args().out

data = sm.datasets.anes96.load_pandas().data.rename(columns={"selfLR": "ideology"})
data["party"] = pd.cut(data["PID"], [-1, 1, 4, 6], labels=["Democrat", "Independent", "Republican"])
data["gap"] = data["DoleLR"] - data["ClinLR"]  # how far right of Clinton they put Dole

# An expert is a kind of voter. This fits a given number of them.
model = SGMLMoE.from_formula("party ~ ideology", data, n_experts=2, gate="~ gap + educ")
print(model.fit(method="mm").table(), end="\n\n")

# One call chooses the number. BIC suits a fit to report; model.select_experts() alone
# chooses by the evidence, which suits prediction. The table shows both.
selection = model.select_experts("bic")
print(selection.summary(), end="\n\n")

res = selection.results
print(res.summary(), res.profiles().round(2), sep="\n\n")

count = res.n_experts + 1
figure, axes = plt.subplots(1, count, figsize=(3.6 * count, 3.6), layout="constrained")
res.plot_probabilities("ideology", which="expert", ax=axes[:-1])
res.plot_probabilities("gap", which="gate", ax=axes[-1])
out.mkdir(parents=True, exist_ok=True)
figure.savefig(out / "quickstart.png", dpi=100)
print(f"\nWrote {out / 'quickstart.png'}")
