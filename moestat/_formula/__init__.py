"""From a formula's text to design matrices: parsing, evaluating and coding its terms.

patsy parses formulas, chooses each term's coding, names the columns, and supplies the
contrasts and the transforms. It does not hold or build the design: its ``DesignInfo``
refuses to be pickled, and a model must be saved and sent to workers. Each module that
does something patsy also does gives its further reasons.
"""
