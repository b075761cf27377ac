"""The plot of a report page: one number of each input, as bars that rise from the axis."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 1000
_HEIGHT = 160
_MOST_ON_LINEAR_SCALE = 25  # percent; above it, 1% would be under six pixels tall
_ROOT_TICKS = (0, 1, 10, 25, 50, 100)


class Series(NamedTuple):
    """One number for each input, or None where it has none."""

    title: str
    values: Sequence[float | None]
    color: str
    is_percent: bool = True


class Bar(NamedTuple):
    """An input's place in the table, its name, and the CSS class of its state, if it has a mark."""

    row: int
    name: str
    mark: str


def plots(every: Sequence[Series], bars: Sequence[Bar]) -> str:
    """The first is shown, and a menu switches to the others."""
    menu = "".join(f"<option>{escape(series.title)}</option>" for series in every)
    figures = "".join(_figure(series, bars, is_hidden=at > 0) for at, series in enumerate(every))
    return f'<select id="plotted" aria-label="What is plotted">{menu}</select>{figures}'


def _figure(series: Series, bars: Sequence[Bar], is_hidden: bool) -> str:
    top = _round_above(max(filter(None, series.values), default=1))
    is_root = series.is_percent and top > _MOST_ON_LINEAR_SCALE
    ticks = [tick for tick in _ROOT_TICKS if tick <= top] if is_root else [0, top / 2, top]

    def height(value: float) -> float:
        return _HEIGHT * (math.sqrt(value / top) if is_root else value / top)

    sign = "%" * series.is_percent
    axis = "".join(f'<span style="bottom:{height(t):.0f}px">{t:g}{sign}</span>' for t in ticks)
    width = _WIDTH / len(bars)
    drawn = []
    for at, bar in enumerate(bars):
        value = series.values[bar.row]
        tall = max(height(value), 1) if value else 0
        parts = f'<rect y="{_HEIGHT - tall:.1f}" width="0.9" height="{tall:.1f}"/>'
        if bar.mark:
            mark = f'y="{_HEIGHT + 3}" width="{max(0.9, 3 / width):.2f}" height="9"'
            parts += f'<rect class="{bar.mark}" {mark}/>'
        title = escape(bar.name if value is None else f"{bar.name}: {value:.4g}{sign}")
        place = f'transform="translate({at * width:.3f}) scale({width:.4f} 1)"'
        drawn.append(
            f'<a href="#image-{bar.row}" tabindex="-1" {place}><title>{title}</title>{parts}</a>'
        )
    scale = " The scale is that of the square root, so that 1% shows." * is_root
    ends = "".join(f"<span>{escape(bar.name)}</span>" for bar in dict.fromkeys([bars[0], bars[-1]]))
    return (
        f"<figure{' hidden' * is_hidden}><figcaption>The inputs are in the order of their names. "
        f"A mark below a bar has the color of its state.{scale}</figcaption>"
        f'<div class="axis">{axis}</div>'
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT + 12}" preserveAspectRatio="none" role="img" '
        f'fill="{series.color}" aria-label="{escape(series.title)}">{"".join(drawn)}</svg>'
        f'<div class="ends">{ends}</div></figure>'
    )


def _round_above(value: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value * (1 - 1e-9))
