"""Hints for formulas that use the syntax, functions or models of R or Stata."""

import ast
import re
from collections.abc import Callable, Collection, Iterable
from itertools import chain, pairwise
from typing import Any, Literal, TypeAlias

from moestat._data.columns import Columns, is_binary
from moestat._formula.syntax_tree import name_of
from moestat._utils.errors import FormulaWarning, InputError, warn

# What an operand of | holds: True and False, 1 and 0, or anything else.
Operand: TypeAlias = Literal["boolean", "binary", "other"]

_BAR = (
    "For flexmix's y ~ x | id, write formula='y ~ x', groups='id', gate='~ 1'. For lme4's "
    "y ~ x + (1 | id), write formula='y ~ x', groups='id', gate='~ 1', shared=['x']. For mlogit's "
    "y ~ price | income | time, write formula='y ~ price', by_alternative='~ income + time'. "
    "That is for from_choices, where a 0 in the second part becomes '0 +' in the formula, and "
    "gmnl's fifth part becomes gate=. For a logical or, write I(a | b)."
)
_CARET = "A power is ** here, not ^: write I(x**2), or (a + b)**2 for interactions."
_FACTOR = "C(x), or C(x, levels=[...]) to order its levels"
_BASE = "C(x, Treatment('base'))"

_FUNCTIONS = {
    **{
        name: f"np.{name}(x)"
        for name in ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos")
    },
    **{name: f"np.{name}(x)" for name in ("tan", "tanh", "floor", "trunc", "sign")},
    **dict.fromkeys(["factor", "as.factor", "as.character", "as_factor"], _FACTOR),
    **dict.fromkeys(["ordered", "as.ordered"], "C(x, Poly)"),
    **dict.fromkeys(["relevel", "fct_relevel"], _BASE),
    **dict.fromkeys(["ifelse", "if_else"], "np.where(condition, a, b)"),
    **dict.fromkeys(["ns", "rcs", "s"], "cr(x, df=4, constraints='center'), a natural spline"),
    **dict.fromkeys(["mean", "sd"], "center(x) or standardize(x), which remember the fitting rows"),
    **dict.fromkeys(["pmax", "max"], "np.maximum(a, b)"),
    **dict.fromkeys(["pmin", "min"], "np.minimum(a, b)"),
    "ln": "np.log(x)",
    "asinh": "np.arcsinh(x)",
    "ceiling": "np.ceil(x)",
    "poly": "x + I(x**2), or pass degree=2",
    "as.numeric": "x.astype(float)",
    "as.integer": "x.astype(int)",
    "as.logical": "x.astype(bool)",
    "is.na": "x.isna()",
    "between": "x.between(low, high)",
    "coalesce": "a.fillna(b)",
    "lag": "a column of its own first, such as data.groupby('id')['x'].shift()",
    "cut": "pd.cut(x, [0, 10, 20]), with pandas imported as pd",
    "c": "a list, such as [1, 2]",
    "interaction": "a:b",
    "cbind": (
        "counts as a sum, with the reference class first: formula='failures + successes ~ x'. "
        "In choice data, give each row its count and pass response='counts'. For poLCA's items, "
        "stack them with `data = data.reset_index(names='id').melt(['id', 'z'], var_name='item', "
        "value_name='answer')` and write formula='answer ~ C(item)', gate='~ z', groups='id'"
    ),
    "strata": "'0 +' in the formula, and pass its column to from_choices as case=",
    "cluster": "cov_type='cluster', cov_kwds={'groups': 'id'} in the call of fit",
    "offset": "the variable as an ordinary term, as there are no offsets",
}

# Patterns are matched with the code's strings emptied. patsy puts spaces between tokens.
_SYNTAX = {
    r"\^": _CARET,
    r"%\s*in\s*%": "For %in%, write x.isin(['a', 'b']).",
    r"%\s*/?\s*%": "For %% write %, and for %/% write //.",
    r"!(?!=)": "For !x, write I(~x), with a comparison in brackets: I(~(x > 0)).",
    r"&\s*&|\|\s*\||\b(and|or|not)\b": (
        "Combine conditions with &, | and ~, each in brackets: I((a > 0) & (b > 0))."
    ),
    r"[<>=]=?[^()&|,]+[&|][^()&|,]+[<>=]": "Put each comparison in brackets: I((a > 0) & (b > 0)).",
    r"[<>]=?[^()&|,<>=]+[<>]": "For a range, write x.between(low, high), or I((a < x) & (x < b)).",
    r"\blog\s*\([^(),]+,": "For a log to base b, write I(np.log(x) / np.log(b)).",
    r"(^|[~+(#\s])(i|c|ib\d+)\s*\.\s*[A-Za-z_]\w*\s*($|[+#)])|\w\s*#": (
        "For Stata's i.x write C(x), for c.x write x, for a#b write a:b, and for a##b write a*b."
    ),
    r"\b(TRUE|FALSE)\b|=\s*[TF]\s*[,)]": "For TRUE and FALSE, write True and False.",
    r"\bNA\b": "For NA, write np.nan, and test for it with x.isna().",
    r"\$": "Name a column directly, as in x rather than data$x.",
    "`": 'For backticks, write Q("my name").',
    r"\bC\s*\(.*\b(ref|base|reference)\s*=": f"For a base level, write {_BASE}.",
    r"\bcontr\s*\.": "The contrasts are Treatment, Sum, Helmert, Poly and Diff, as in C(x, Sum).",
    r"\w\s*::": "There is no package::function here: call the function by its Python name.",
    r"(^|[~+(])\s*\.\s*($|[-+*:^)])": (
        "There is no . for all the other columns. List them, or build the formula with "
        "'y ~ ' + ' + '.join(data.columns.drop('y'))."
    ),
    r"[(]\s*[01]\b[^()|]*\|(?!\s*\|)|^\s*[01]\s*\|": _BAR,
}


def advice(code: str, columns: Iterable[Any] = (), own: Collection[str] = ()) -> str:
    """How to rewrite each piece of R or Stata in the code. ``own`` are the caller's functions."""
    bare = re.sub(r"""'[^']*'|"[^"]*\"""", "''", code)
    joined = re.sub(r"\s*\.\s*", ".", bare)
    found = [
        f"For {name}(), write {_FUNCTIONS[name]}."
        for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", joined)
        if name in _FUNCTIONS and name not in own
    ]
    found += [text for pattern, text in _SYNTAX.items() if re.search(pattern, bare)]
    dotted = set(re.findall(r"\w+(?:\.\w+)+", joined))
    found += [f'Write a name with a dot as Q("{name}").' for name in columns if name in dotted]
    return "".join(f" {text}" for text in dict.fromkeys(found))


def check_operators(code: str, tree: ast.expr, columns: Columns) -> None:
    """On integers Python takes R's ``^`` and ``|`` for bit operations, and reports nothing."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            sides = [getattr(side, "operand", side) for side in (node.left, node.right)]
            if any(isinstance(side, ast.Constant) and side.value != 1 for side in sides):
                raise InputError(f"The term {code} cannot be used. {_CARET}")
            operands = [columns[name] for name in map(name_of, sides) if name in columns]
            if all(c.dtype.kind in "iu" for c in operands) and not all(map(is_binary, operands)):
                warn(f"The term {code} is taken as an exclusive or. {_CARET}", FormulaWarning)
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        used = [columns[name] for name in map(name_of, (tree.left, tree.right)) if name in columns]
        if isinstance(tree.left, ast.Constant) or not all(map(is_binary, used)):
            raise InputError(f"The term {code} cannot be used. {_BAR}")


def _outermost(text: str) -> str:
    """The text with all that is in quotes or brackets blanked, and its length unchanged."""
    text = re.sub(r"""'[^']*'|"[^"]*\"""", lambda match: "_" * len(match[0]), text)
    depth, kept = 0, []
    for character in text:
        depth -= character in ")]}"
        kept.append("_" if depth else character)
        depth += character in "([{"
    return "".join(kept)


def _split(text: str, pattern: str) -> list[str]:
    """The pieces between the matches that lie outside quotes and brackets."""
    ends = [end for match in re.finditer(pattern, _outermost(text)) for end in match.span()]
    ends = [0, *ends, len(text)]
    return [text[start:stop].strip() for start, stop in zip(ends[::2], ends[1::2], strict=True)]


def _in_brackets(term: str) -> str:
    """What the term has in brackets, if they enclose all of it; otherwise the empty string."""
    return term[1:-1] if re.fullmatch(r"\(_*\)", _outermost(term)) else ""


def _bar_operands(text: str, bar: str) -> list[str]:
    """The terms on either side of each outermost bar. There are none if it joins comparisons."""
    parts, operators = _split(text, bar), "[-+*/:]"
    pairs = ((_split(a, operators)[-1], _split(b, operators)[0]) for a, b in pairwise(parts))
    operands = list(chain(*pairs))
    compares = any(re.search("[<>=]", _outermost(_in_brackets(side) or side)) for side in operands)
    return [] if compares or not all(parts) else operands


def check_bars(formulas: Iterable[Any], holds: Callable[[str], Operand]) -> None:
    """Refuse the bars of mlogit, gmnl, flexmix and lme4, and allow a logical or.

    The formulas are read as text, as patsy would take ``x - 1 | z`` for ``x`` less ``1 | z``.
    """
    operands = []
    for right_side in (_split(text, "~")[-1] for text in formulas if isinstance(text, str)):
        operands += _bar_operands(right_side, r"\|")
        for term in _split(right_side, "[-+|]"):
            operands += _bar_operands(_in_brackets(term), r"\|\|?")
    kinds = set(map(holds, operands))
    if "other" in kinds:
        raise InputError(f"A formula here has no parts after |, and no random effects. {_BAR}")
    if "binary" in kinds:
        warn(f"A | between 0/1 columns is taken as a logical or. {_BAR}", FormulaWarning)
