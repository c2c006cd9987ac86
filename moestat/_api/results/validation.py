"""The part of the results that checks predictions against responses, in new rows or the fit's."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.results.estimates import Estimates
from moestat._inference.scoring import Scored
from moestat._model.new_data import NewData
from moestat._report.renaming import Rename
from moestat._report.shrinkage import noted
from moestat._utils.arguments import check_count, public

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Validation(Estimates):
    """Scores, the table of observed against predicted classes, and calibration."""

    @public
    def evaluate(
        self,
        exog: Any = None,
        history: Any = None,
        *,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        weights: Any = None,
    ) -> pd.Series:
        """Score the predictions for rows whose responses are known.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            The rows, with their responses and any groups and weights; by default the fitting
            rows. A row with a missing value is left out, and so is its case in choice data.
        history, exog_gate, endog, groups, available
            As for `predict`.
        weights : str or array_like, optional
            The rows' weights, if ``exog`` does not hold the model's column of them. They are
            sampling weights if the model's are, and otherwise frequency weights.

        Returns
        -------
        Series
            ``nobs`` counts the observations scored. ``llf`` is their log-likelihood, which takes
            a group's rows jointly, given any history. The rest are weighted means over the rows
            of `predict`: ``log_loss``, minus the log of the observed class's probability;
            ``brier``, the squared errors summed over classes; and ``accuracy``, how often the
            likeliest class is the observed one.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [0, 4]], [[[0, 0], [2, 3]], [[0, 0], [2, -3]]])
        >>> res = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000), 2).fit(truth)
        >>> res.evaluate(simulate(truth, 500, rng=1)).index.tolist()
        ['nobs', 'llf', 'log_loss', 'brier', 'accuracy']
        """
        given = NewData(exog, exog_gate, available, endog, groups, weights)
        scores = Scored.read(self._plain, given, history, "evaluate()").scores()
        return noted(scores, self._plain)

    @public
    def pred_table(
        self,
        exog: Any = None,
        history: Any = None,
        *,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        weights: Any = None,
        rename: Rename = None,
    ) -> pd.DataFrame:
        """Counts of the observed classes (rows) against the likeliest ones (columns).

        Parameters
        ----------
        exog, history, exog_gate, endog, groups, available, weights
            As for `evaluate`.
        rename : dict or function, optional
            New names for the classes, as for `table`.
        """
        given = NewData(exog, exog_gate, available, endog, groups, weights)
        table = Scored.read(self._plain, given, history, "pred_table()").table()
        if rename is not None:
            with self._names(rename) as names:
                table.index, table.columns = map(names.index, table.axes)
        return noted(table, self._plain)

    @public
    def plot_calibration(
        self,
        bins: int = 10,
        ax: "Axes | None" = None,
        *,
        exog: Any = None,
        history: Any = None,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        weights: Any = None,
        rename: Rename = None,
    ) -> "Figure":
        """Draw each class's observed frequency against its predicted probability.

        Parameters
        ----------
        bins : int
            The number of bins, of equal width. One with fewer than ten observations is left out.
        ax : matplotlib Axes, optional
            Where to draw.
        exog, history, exog_gate, endog, groups, available, weights
            As for `evaluate`.
        rename : dict or function, optional
            New names for the classes, as for `table`.
        """
        from moestat._report import plots

        given = NewData(exog, exog_gate, available, endog, groups, weights)
        scored = Scored.read(self._plain, given, history, "plot_calibration()")
        points = scored.calibration_points(check_count("bins", bins))
        with self._names(rename) as names:
            classes = names.index(scored.classes)
        return plots.calibration(points, classes, ax)
