"""What a preset makes of a small copy of an image, measured only when it is asked for."""

from collections.abc import Callable

from segfcm._diagnostics.suitability import Split


class Evidence:
    """Named measures: `x` of the preset's `Split`, `plain x` of plain's, `x gain`, and others.

    A preset whose premise fails on a cheap measure is thus never tried.
    """

    def __init__(
        self,
        own: Callable[[], Split],
        plain: Callable[[], Split],
        others: dict[str, Callable[[], float]],
    ) -> None:
        self._own, self._plain, self._others = own, plain, others

    def __getitem__(self, term: str) -> float:
        if term in self._others:
            return self._others[term]()
        if term.endswith(" gain"):
            name = term.removesuffix(" gain")
            return self[name] - self[f"plain {name}"]
        split = self._plain() if term.startswith("plain ") else self._own()
        return float(getattr(split, term.removeprefix("plain ")))
