"""Legal IEC 61850 names for things that users named freely."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable


def legal_names(names: Iterable[str], longest: int = 64) -> dict[str, str]:
    """Map each name to one that is legal for an IED or a logical device, and unique in any letter case.

    A legal name maps to itself. Another keeps what it can and gains a digest of itself, so that it
    stays the same when names are added, removed or put in another order.
    """
    ordered = sorted(set(names), reverse=True)  # of `bess` and `BESS`, the lower case keeps its name
    legal: dict[str, str] = {}
    taken = set()
    for name in ordered:
        allowed = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and len(name) <= longest and name != "None"
        if allowed and name.lower() not in taken:
            legal[name] = name
            taken.add(name.lower())
    for name in ordered:
        seed = name
        while name not in legal:
            seed = hashlib.sha256(seed.encode(errors="surrogatepass")).hexdigest()
            candidate = f"{_stem(name)[: min(longest - 7, 24)]}_{seed[:6]}"
            if candidate.lower() not in taken:
                legal[name] = candidate
                taken.add(candidate.lower())
    return legal


def _stem(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")
    return stem if stem[:1].isalpha() else f"D{stem}"
