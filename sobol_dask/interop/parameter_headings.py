"""What the headings of a parameter file mean."""

import re
import unicodedata
from collections.abc import Sequence

from sobol_dask.text import fold
from sobol_dask.text.units import split_units

IGNORED = "note"
LABEL = "label"  # The name, unless another column has that.

_WORDS = {
    "name": "name param parameter variable var input factor",
    "lower": "lower low lo min minimum lb lbound from untergrenze unten inf inferieure minimo",
    "upper": "upper up high hi max maximum ub ubound to obergrenze oben sup superieure maximo "
    "massimo",
    "mean": "mean mu μ average avg mittelwert moyenne media",
    "sd": "sd std stdev stddev standarddeviation stddeviation sigma σ standardabweichung ecarttype",
    "mode": "mode peak mostlikely",
    "group": "group groupname gruppe groupe grupo",
    "dist": "dist distr distribution disttype distributiontype pdf verteilung",
    LABEL: "symbol label id",
    IGNORED: "unit einheit unite description desc comment note remark meaning long source "
    "reference nominal default initial init baseline base best value no index",
}
_MEANING = {word: field for field, words in _WORDS.items() for word in words.split()}
_FILLER = re.compile(r"(?:bounds?|bnd|limit|value|val|borne|wert|name)$|^(?:borne|valeur|valor)")
# A bound may also be one word among others, as in x_min, pmax or "lower range".
_ENDS = {
    "lower": r"(?:^.?|[\W_])(?:lower|min|minimum)(?![a-z])|^(?:low|left|start|bound.?1)(?![a-z])",
    "upper": r"(?:^.?|[\W_])(?:upper|max|maximum)(?![a-z])|^(?:high|right|end|bound.?2)(?![a-z])",
}


def meaning(heading: str) -> str | None:
    """Give the field that a heading names, IGNORED for one that has no bearing, or None.

    >>> [meaning(heading) for heading in ("Lower bound", "std. dev.", "Units", "tolerance")]
    ['lower', 'sd', 'note', None]
    """
    ((name, _),) = split_units([heading])
    word = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", fold(name))))
    forms = (word, word.removesuffix("s"), _FILLER.sub("", word))
    if found := [_MEANING[form] for form in forms if form in _MEANING]:
        return found[0]
    ends = [field for field, pattern in _ENDS.items() if re.search(pattern, fold(name))]
    return ends[0] if len(ends) == 1 else None


def names_bounds(headings: Sequence[str]) -> bool:
    """Whether these headings say where an input's two numbers are."""
    found = set(map(meaning, headings))
    return {"lower", "upper"} <= found or {"mean", "sd"} <= found
