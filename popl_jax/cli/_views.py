"""Views on the means, as they are typed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from popl_jax._util import InputError

from ._numbers import by_asset, number, timed
from ._options import only_with


def _subject(text: str, names: list[str]) -> Any:
    """An asset, or two with a hyphen between them; a name may have hyphens of its own."""
    cuts = [(text[:i].strip(), text[i + 1 :].strip()) for i, x in enumerate(text) if x == "-"]
    pairs = [pair for pair in cuts if set(pair) <= set(names)]
    return pairs[0] if len(pairs) == 1 and text not in names else text


class Views(NamedTuple):
    typed: tuple[str, ...]
    confidence: Any
    weights: Any

    @classmethod
    def taken(cls, options: dict[str, Any]) -> "Views | None":
        views = cls(*(options.pop(x, None) for x in ("view", "view_confidence", "view_weights")))
        if views.confidence is not None and not views.typed:
            raise only_with("view_confidence", "--view")
        return views if views.typed or views.weights is not None else None

    def blend(self, market: Any, per_period: Callable[[str, Any], Any]) -> Any:
        """The market with the typed views in its means."""
        views = {}
        for text in self.typed:
            about, _, amount = text.rpartition("=")
            try:
                value = timed(number, amount if about else "")
            except ValueError:
                raise InputError(
                    f"--view {text} must have the form AAA=8%/y or AAA-BBB=2%/y."
                ) from None
            if (subject := _subject(about.strip(), market.names)) in views:
                raise InputError(f"--view has {about!r} twice. Keep one.")
            views[subject] = per_period("view", value)
        confidence = 0.5 if self.confidence is None else self.confidence.squeeze()
        return market.with_views(views, confidence, weights=by_asset(self.weights, market.names))
