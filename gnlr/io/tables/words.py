"""Words that stand among numbers for a value that is not known."""

import math
import re

from gnlr.io.options import USUAL_MISSING

# Arrow reads these too.
PUNCTUATION = r"^\s*[-–—_*.:;/?#…·]+\s*$"
LIMIT = r"^\s*([<>≤≥])\s*=?\s*([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*$"
UNIT = r"^\s*[$€£¥₹]\s*|\s*[$€£¥₹%]\s*$"
CODE = r"^\s*0\d+\s*$"  # such as 007, which is no number
MOSTLY = 0.8  # a column with this share of numbers is numeric, and its other cells are mistakes

UNBOUNDED = -math.inf, math.inf


def gap_bounds(word: str, decimal: str | None = ".") -> tuple[float, float] | None:
    """Where the value lies, if the word is a marker such as NA or ***, or a limit such as <0.5."""
    if word.strip().lower() in USUAL_MISSING or re.match(PUNCTUATION, word):
        return UNBOUNDED
    limit = re.match(LIMIT, word)
    if not limit:
        return None
    sign, digits = limit.groups()
    thousands = "." if decimal == "," else ","
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+([.,]\d+)?", digits):
        if decimal is None:
            return None
        digits = digits.replace(thousands, "")
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        return None
    return (-math.inf, number) if sign in "<≤" else (number, math.inf)
