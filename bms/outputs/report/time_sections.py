"""The parts of a log's page that run along its time."""

import itertools
import math
from typing import Any

from bms.outputs.report.charts import Curve, band, chart, time_axis
from bms.outputs.report.markup import Html, note, section
from bms.outputs.report.survey import Survey


def voltage(survey: Survey) -> Html:
    series = survey.estimator.series
    low_v, high_v = (series * limit_v for limit_v in survey.believed_v)
    lines = [
        curve(survey, "measured_v", "measured", "first wide"),
        curve(survey, "modelled_v", "modelled", "second thin"),
    ]
    miss = f" It misses by {1000 * survey.mean_error_v:.1f} mV a cell on average."
    return section(
        "Voltage, measured and modelled",
        note(
            "The modelled voltage is the estimator's prediction of each reading, made just before it sees that reading."
            + miss * math.isfinite(survey.mean_error_v)
            + " Since it is corrected as it goes, it lies closer than a free simulation would."
        ),
        over_time(survey, "Voltage, V", lines, least_span=0.05 * series, within=(low_v, high_v)),
        over_time(
            survey,
            "Measured less modelled, mV" + " a cell" * (series > 1),
            [curve(survey, "error_v", style="second thin")],
            unit=0.001 * series,
            least_span=0.01 * series,
        ),
    )


def charge(survey: Survey) -> Html:
    bounds = band("95 % bounds", *(curve(survey, name).stretches for name in ("soc_lo", "soc_hi")))
    most_a = 100 * survey.cell.rated_ah
    return section(
        "Charge and use",
        note("How full the battery was. The narrower the band, the surer the estimate."),
        over_time(survey, "State of charge, %", [bounds, curve(survey, "soc")], unit=0.01, span=(0, 1)),
        over_time(
            survey,
            "Current, A (above 0 is discharge)",
            [curve(survey, "current_a", style="first thin")],
            least_span=0.1 * survey.cell.rated_ah,
            within=(-most_a, most_a),
        ),
        over_time(survey, "Highest temperature, °C", [curve(survey, "hottest_c")], least_span=10, within=(-50, 150)),
    )


def curve(survey: Survey, name: str, label: str = "", style: str = "first") -> Curve:
    return Curve(label, style, survey.over_time[name].stretches(survey.gap_s))


def over_time(survey: Survey, title: str, curves: list[Curve], **options: Any) -> Html:
    heard = curve(survey, "heard").stretches
    gaps = [(before[-1, 0], after[0, 0]) for before, after in itertools.pairwise(heard)]
    return chart(title, time_axis(survey.duration_s), curves, gaps=gaps, **options)
