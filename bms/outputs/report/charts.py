"""Charts as inline SVG. Only the curves stretch with the page, so that the text keeps its size on a phone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms.native import Floats
from bms.outputs.report.markup import Html, note, tag

_GRID = 2000  # the curves' coordinates are whole numbers up to this
_MARGIN = 0.04  # of the values' range, above and below
_TIME_UNITS = (("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))


class Curve(NamedTuple):
    label: str  # for the key; empty for none
    style: str  # classes of the style sheet; a `band` is filled
    stretches: Sequence[Floats]  # each has rows of x and y


class Axis(NamedTuple):
    label: str
    low: float
    high: float
    unit: float = 1.0  # of the labels, in those of the data
    whole: bool = False  # it counts things


def time_axis(duration_s: float, since: str = "the log began") -> Axis:
    name, unit_s = next((unit for unit in _TIME_UNITS if duration_s >= 3 * unit[1]), _TIME_UNITS[-1])
    return Axis(f"{name} since {since}", 0.0, duration_s or 1.0, unit_s)


def band(label: str, lows: Sequence[Floats], highs: Sequence[Floats]) -> Curve:
    return Curve(label, "band first", [np.vstack([low, high[::-1]]) for low, high in zip(lows, highs, strict=True)])


def level(label: str, x: Axis, y: float, style: str = "dashed") -> Curve:
    return Curve(label, style, [np.array([[x.low, y], [x.high, y]])])


def chart(
    title: str,
    x: Axis,
    curves: Sequence[Curve],
    *,
    unit: float = 1.0,
    least_span: float = 0.0,
    span: tuple[float, float] | None = None,
    within: tuple[float, float] = (-1e9, 1e9),
    gaps: Sequence[tuple[float, float]] = (),
) -> Html:
    """Nothing, if there is nothing to draw. A value that is not `within` is drawn at that edge, and named below."""
    curves = [curve for curve in curves if len(curve.stretches)]
    if not curves:
        return Html()
    values = np.concatenate([stretch[:, 1] for curve in curves for stretch in curve.stretches])
    low, high = span or np.clip([values.min(), values.max()], *within)
    beyond = [f"{end / unit:.4g}" for end in (values.min(), values.max()) if not low <= end <= high]
    spare = max(least_span - (high - low), 0.0) / 2 if high > low or least_span else unit
    spare += _MARGIN * (high - low)
    y = Axis(title, low - spare, high + spare, unit)
    shades = [np.array([[start, y.low], [end, y.low], [end, y.high], [start, y.high]]) for start, end in gaps]
    gap_curves = [Curve("no data", "band plain", shades)] if shades else []
    paths = (tag("path", class_=_style(curve), d=_path(curve, x, y)) for curve in (*gap_curves, *curves))
    plot = tag("svg", *paths, viewBox=f"0 0 {_GRID} {_GRID}", preserveAspectRatio="none")
    keys = (tag("span", curve.label, class_=f"key {curve.style}") for curve in (*curves, *gap_curves) if curve.label)
    return tag(
        "figure",
        tag("figcaption", tag("b", title), *keys),
        tag("svg", *_axes(x, y), plot, class_="chart", role="img", aria_label=f"{title}, against {x.label}"),
        *[note(f"Values that reach {' and '.join(beyond)} are drawn at the chart's edge.")] * bool(beyond),
    )


def bar(label: str, text: str, share: float | None, style: str, bounds: tuple[float, float] | None = None) -> Html:
    """`share` and `bounds` are of the bar's full length."""
    shapes = [tag("rect", class_="track", width="100%", height=20, rx=3)]
    if share is not None:
        shapes.append(tag("rect", width=_percent(share), height=20, rx=3))
    if bounds:
        low, high = map(_percent, bounds)
        shapes.append(tag("line", x1=low, x2=high, y1=10, y2=10))
        shapes += [tag("line", x1=end, x2=end, y1=4, y2=16) for end in (low, high)]
    words = tag("p", tag("span", label), tag("b", text))
    return tag("div", words, tag("svg", *shapes, aria_hidden="true"), class_=f"bar {style}")


def _percent(share: float) -> str:
    return f"{min(max(share, 0.0), 1.0):.2%}"


def _style(curve: Curve) -> str:
    return curve.style + " dots" * all(len(stretch) == 1 for stretch in curve.stretches)


def _path(curve: Curve, x: Axis, y: Axis) -> str:
    parts = []
    for stretch in curve.stretches:
        shares = np.clip((stretch - (x.low, y.high)) / (x.high - x.low, y.low - y.high), 0, 1)
        places = np.rint(_GRID * shares).astype(int)
        places = places[np.diff(places, axis=0, prepend=-1).any(axis=1)]
        # The step of no length makes a lone point show.
        parts.append("M" + " ".join(f"{across},{down}" for across, down in places.tolist()) + "h0")
    return "".join(parts)


def _axes(x: Axis, y: Axis) -> list[Html]:
    parts = [tag("line", x2="100%", y1="100%", y2="100%")]
    for share, text in _ticks(y):
        down = _percent(1 - share)
        parts += [tag("line", x2="100%", y1=down, y2=down), tag("text", text, x=-7, y=down, dy=4, text_anchor="end")]
    for share, text in _ticks(x):
        across = _percent(share)
        parts.append(tag("line", x1=across, x2=across, y2="100%"))
        parts.append(tag("text", text, x=across, y="100%", dy=19, text_anchor="middle"))
    return [*parts, tag("text", x.label, x="50%", y="100%", dy=37, text_anchor="middle")]


def _ticks(axis: Axis) -> list[tuple[float, str]]:
    """Up to six round values, each with its share of the axis."""
    low, high = axis.low / axis.unit, axis.high / axis.unit
    least = max((high - low) / 5.5, axis.whole)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    values = [step * count for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    return [((value - low) / (high - low), f"{value:g}") for value in values]
