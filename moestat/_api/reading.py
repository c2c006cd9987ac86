"""The part of the results that explains the experts: profiles, a table for a paper, and plots."""

from typing import Any

import pandas as pd

from moestat._api.estimates import Estimates
from moestat._inference.profiles import profiles
from moestat._utils.arguments import public


class Reading(Estimates):
    @public
    def profiles(self, variables: Any = None) -> pd.DataFrame:
        """Who is in each expert, and how they behave.

        Each figure is a mean over the fitting rows, weighted by their posterior probability
        of belonging to the expert, and by any weights of the model. With groups, a variable
        that never changes within a group counts each group once. In choice data, an attribute
        is described by its value in the chosen alternative.

        Parameters
        ----------
        variables : list of str, or DataFrame, optional
            Any columns of the model's data; by default those that it uses. ``"C(name)"``
            takes a number as levels. Columns from elsewhere can be given as a frame, with
            the rows of the model's data or of `responsibilities`.

        Returns
        -------
        DataFrame
            A column per expert, and ``overall``. The rows are the ``share``; the expert's
            probability of each class; and a number's mean, or each level's share, among the
            rows that have a value. A variable with gaps also gets the share that is missing.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [-1, 4]], [[[0, 0], [3, 2]], [[0, 0], [-3, 2]]])
        >>> res = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000), 2).fit(truth)
        >>> res.profiles().index.tolist()
        ['share', 'P(y = 0)', 'P(y = 1)', 'x1']
        """
        return profiles(self._plain, variables)
