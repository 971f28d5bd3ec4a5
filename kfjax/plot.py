"""Plots of estimates, diagnostics and designs. They need matplotlib.

Each function draws on `ax`, or on a new figure, and returns the Axes. Pass those back to overlay
another result. `times` places the steps: numbers, dates, durations or a pandas index. `channel`
picks one channel or a list of them, and `names` has a name for every channel.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax._core.arrays import Numbers, advising, shape_error
from kfjax._core.host import column_names, deviations, labels, on_host
from kfjax._diagnostics import whiteness
from kfjax._diagnostics.detection import Detection
from kfjax._diagnostics.location import FaultLocation
from kfjax._filters.results import Filtered, Series
from kfjax._filters.two_stage import TwoStageFiltered
from kfjax._fitting.fitted import Fit
from kfjax._models.base import StateModel
from kfjax._plotting import drawing as draw
from kfjax._plotting import frequency, readings
from kfjax._plotting.drawing import time_axis
from kfjax._studies.results import Comparison, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "autocorrelation",
    "bode",
    "consistency",
    "errors",
    "estimates",
    "faults",
    "fit_progress",
    "innovations",
    "measurements",
]

_Channels = int | Sequence[int] | None
_Names = Sequence[str] | str | None
_FAR_OUT = 50  # standard deviations
_DETECTION = "the result of detect_faults or detect_changes"
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "truth"}


class _Default(int):
    """A default that can be told from the same number given on purpose."""


_FIRST_STATE = _Default(0)


def __dir__() -> list[str]:
    return __all__


def estimates(
    result: Series,
    y: Numbers = None,
    *,
    state: int = _FIRST_STATE,
    channel: int | None = None,
    truth: Numbers = None,
    times: Numbers = None,
    sigmas: float = 2,
    name: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One state's estimate in a band of `sigmas` standard deviations, over the data.

    - `result`: from a filter, the smoother or `forecast`. Where a diffuse start leaves the state
      unknown, there is no line and the band fills the plot.
    - `y`: measurements, drawn as dots. A pandas object also gives the times and the axis label.
      Readings that a gate refused are crossed out.
    - `channel`: the column of y. If the result holds a linear model, the default is the first
      sensor that measures this state alone, and such a sensor is drawn in the state's units, free
      of its scale and `y_offset`. Other results need `channel` if y has several columns.
    - `truth`: a `Simulation`, the true states, or this state's true values.
    - `name`, `label`: the text for the vertical axis, and for the legend.

    Given y and neither `state` nor `truth`, this is `measurements` for a forecast, and for a lone
    sensor that reads a mix of states, such as a trend plus a season.
    """
    mean = draw.field(result, "mean", 2, readings.SOURCE)
    std = deviations(draw.field(result, "cov", 3, readings.SOURCE))
    steps, n = mean.shape
    state_is_open = state is _FIRST_STATE and truth is None
    state = draw.one("state", state, n)
    if y is not None:
        hint = "To draw the data before a forecast, use plot.measurements(forecast, history=y)."
        with advising(hint if hasattr(result, "y_mean") else ""):
            data = draw.columns("y", y, steps)
        if state_is_open and readings.is_about_measurements(result, data.shape[1], channel):
            style: dict = {"sigmas": sigmas, "name": name, "label": label, "ax": ax}
            return measurements(result, y, channel=channel or 0, times=times, **style)
        channel, dots = readings.of_state(getattr(result, "model", None), data, state, channel)
        refused = readings.refused(result, channel, data.shape[1])
        if np.array_equal(dots, data[:, channel], equal_nan=True):
            name = name or dict(enumerate(column_names(y))).get(channel)
    if truth is not None:
        truth = draw.true_values(truth, steps, n, [state])
    time, ax = time_axis(times, steps, y), draw.axes(ax)
    time.apply(ax)
    if y is not None:
        draw.dots(ax, time.x, dots, refused)
    if truth is not None:
        ax.plot(time.x, truth, zorder=2.5, **_TRUTH)
    draw.band(ax, time.x, mean[:, state], std[:, state], sigmas, label or readings.kind_of(result))
    return draw.finish(ax, time.label, name or f"state x{state}")


def measurements(
    result: Series,
    y: Numbers = None,
    u: Numbers = None,
    *,
    channel: int = 0,
    history: Numbers = None,
    noise: bool = True,
    model: StateModel | None = None,
    times: Numbers = None,
    sigmas: float = 2,
    name: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One measurement, filtered, smoothed or forecast, in its band over the data.

    The line is `C x + D u + y_offset`, or `h(x, u)`. The other arguments are as for `estimates`.

    - `y`: the readings at the result's steps: for a forecast, those that were held out.
    - `u`: the inputs, if the measurement depends on them. Only a smoothed result needs them.
    - `history`: the readings before the result's first step, whose time axis is then continued.
    - `noise`: whether the band includes the sensor's noise R, and so shows where readings should
      fall. Without it, the band is the uncertainty of the signal alone.
    - `model`: for a result that holds none, such as the Wiener filter's.
    """
    mean, std = readings.estimated(result, model, u, noise)
    steps, m = mean.shape
    channel = draw.one("channel", channel, m)

    def column(name: str, record: Numbers, steps: int) -> np.ndarray:
        data = draw.columns(name, record, steps)
        if data.shape[1] not in (1, m):
            raise shape_error(name, data.shape, f"({steps}, {m}), or the one channel to draw,")
        return data[:, channel % data.shape[1]]

    data = None if y is None else column("y", y, steps)
    time = time_axis(times, steps, y)
    if history is not None:
        past_data = column("history", history, len(history))
        past = time_axis(None, len(past_data), history)
        if time.label == "step":
            time = past.continued(steps)
        elif past.label == "step":
            past = time.continued(-len(past.x))
    ax = draw.axes(ax)
    time.apply(ax)
    if history is not None:
        draw.dots(ax, past.x, past_data)
    if data is not None:
        draw.dots(ax, time.x, data, readings.refused(result, channel, m))
    label = label or readings.kind_of(result)
    draw.band(ax, time.x, mean[:, channel], std[:, channel], sigmas, label)
    names = column_names(history if y is None else y)
    return draw.finish(ax, time.label, name or names[channel % len(names)] or f"output y{channel}")


def innovations(
    filtered: Filtered,
    *,
    channel: _Channels = None,
    times: Numbers = None,
    sigmas: float = 2,
    names: _Names = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The normalised innovations. A right model's are patternless, and 95% lie within ±2.

    Each reading that a gate refused is a cross. If one is far out, the axis turns logarithmic
    beyond the other points.
    """
    values = on_host("filtered", whiteness.innovations_of(filtered))
    steps, m = values.shape
    picks, names = draw.chosen("channel", channel, m), labels(names, m, "y")
    time, ax = time_axis(times, steps), draw.axes(ax)
    time.apply(ax)
    refused = readings.refused_innovations(filtered)
    for i in picks:
        size = 4 if steps <= 300 else 2
        (dots,) = ax.plot(time.x, values[:, i], ".", markersize=size, label=names[i])
        if (at := ~np.isnan(refused[:, i])).any():
            colour = dots.get_color() if len(picks) > 1 else "tab:red"
            ax.plot(time.x[at], refused[at, i], "x", c=colour, ms=5, label=f"{names[i]} refused")
    if np.any(abs(refused[:, picks]) > _FAR_OUT):
        ax.set_yscale("symlog", linthresh=10, linscale=1.5)
    ax.axhspan(-sigmas, sigmas, color="0.9", zorder=0, label=f"±{sigmas:g}σ")
    ax.axhline(0, color="0.4", linewidth=0.8)
    return draw.finish(ax, time.label, "normalised innovation")


def autocorrelation(
    filtered: Filtered,
    *,
    channel: _Channels = None,
    lags: int | None = None,
    names: _Names = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The autocorrelation of the normalised innovations, and the 95% band of white noise.

    As in `diagnose`, a lag counts a channel's measurements and skips its gaps. `lags` defaults
    to a quarter of the record, and at most 40.
    """
    values = on_host("filtered", whiteness.innovations_of(filtered))
    steps, m = values.shape
    picks, names = draw.chosen("channel", channel, m), labels(names, m, "y")
    lags = min(max(steps // 4, 1), 40) if lags is None else whiteness.checked_lags(lags, steps)
    correlation = np.asarray(whiteness.autocorrelation(values, lags))
    samples, lag = np.isfinite(values).sum(0), np.arange(1, lags + 1)
    ax = draw.axes(ax)
    for place, i in enumerate(picks):
        x = lag + 0.6 * ((place + 0.5) / len(picks) - 0.5)
        heights = np.where(lag < samples[i], correlation[:, i], np.nan)
        (dots,) = ax.plot(x, heights, "o", markersize=3.5, label=names[i])
        ax.vlines(x, 0, heights, color=dots.get_color(), linewidth=1.2)
        limit = 1.96 / np.sqrt(max(samples[i], 4))
        if np.ptp(samples[picks]):  # each channel then has limits of its own
            ax.hlines([-limit, limit], 0.5, lags + 0.5, dots.get_color(), ":", linewidth=1)
        elif place == 0:
            ax.axhspan(-limit, limit, color="0.9", zorder=0, label="95% if white")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.xaxis.set_major_locator(draw.matplotlib("ticker").MaxNLocator(integer=True))
    return draw.finish(ax, "lag", "autocorrelation of innovations")


def faults(
    result: TwoStageFiltered | Detection | FaultLocation | None = None,
    detection: Any = None,
    *,
    channel: _Channels = None,
    truth: Numbers = None,
    times: Numbers = None,
    sigmas: float = 2,
    names: _Names = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The estimated faults in their bands, with the steps that raised an alarm tinted red.

    `result` is from `two_stage_filter`, `detection` from `detect_faults` or `detect_changes`, and
    `truth` holds the true faults. Given a detection alone, this draws its statistic against the
    threshold, and names the channel of each long alarm. Given the result of `locate_fault`, it
    draws each fault's statistic against its onset, and marks the best.
    """
    location: Any = next((x for x in (result, detection) if isinstance(x, FaultLocation)), None)
    result, detection = (None if x is location else x for x in (result, detection))
    if detection is None and hasattr(result, "alarm"):
        result, detection = None, result
    if result is None and location is not None:
        statistic = draw.field(location, "statistic", 2, "the result of locate_fault")
        time, ax = time_axis(times, len(statistic)), draw.axes(ax)
        time.apply(ax)
        names = labels(names, statistic.shape[1], "f")
        for i in draw.chosen("channel", channel, len(names)):
            ax.plot(time.x, statistic[:, i], linewidth=1.4, label=names[i])
    elif result is None:
        statistic = draw.field(detection, "statistic", 1, _DETECTION)
        time, ax = time_axis(times, len(statistic)), draw.axes(ax)
        time.apply(ax)
        draw.curve(ax, time.x, statistic, linewidth=1.2, label="statistic")
        threshold = np.broadcast_to(on_host("threshold", detection.threshold), statistic.shape)
        ax.plot(time.x, threshold, "--", color="tab:red", linewidth=1, label="threshold")
        if np.any(statistic > 10 * threshold):
            ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        if events := getattr(detection, "events", None):
            draw.name_events(ax, time.x, events, _channel_names(detection, names))
    else:
        source = "the result of two_stage_filter"
        mean = draw.field(result, "fault_mean", 2, source)
        std = deviations(draw.field(result, "fault_cov", 3, source))
        steps, p = mean.shape
        picks, names = draw.chosen("channel", channel, p), labels(names, p, "f")
        time, ax = time_axis(times, steps), draw.axes(ax)
        time.apply(ax)
        for i in picks:
            draw.band(ax, time.x, mean[:, i], std[:, i], sigmas, names[i])
        if truth is not None:
            ax.plot(time.x, draw.true_values(truth, steps, p, picks), **_TRUTH)
    if detection is not None:
        alarm = draw.field(detection, "alarm", 1, _DETECTION)
        draw.shade(ax, time.x, draw.columns("alarm", alarm, len(time.x))[:, 0] > 0, "alarm")
    if location is not None and (onset := int(location.onset)) >= 0:
        draw.columns("The location's statistic", location.statistic, len(time.x))
        name = labels(names, location.statistic.shape[1], "f")[int(location.fault)]
        label = f"onset: {name} {location.size:+.3g} ± {location.size_std:.2g}"
        ax.axvline(time.x[onset], color="black", linestyle=":", linewidth=1.2, label=label)
    return draw.finish(ax, time.label, "test statistic" if result is None else "fault")


def _channel_names(detection: Any, names: _Names) -> list[str]:
    if detection.distinguishable is not None:
        return labels(names, len(detection.distinguishable), "f")
    given = 0 if names is None else 1 if isinstance(names, str) else len(names)
    return labels(names, max(given, np.max(np.asarray(detection.channel)) + 1), "y")


def fit_progress(fit: Fit, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """How far a fit's loss lay above its least value at each iteration, on a log scale.

    The scale is linear below 0.001 (less, if the whole fall is small), so that the end shows.
    """
    history = draw.field(fit, "history", 1, "the result of fit, fit_parameters or tune")
    finite = np.isfinite(history)
    if not finite.any():
        raise ValueError("The fit's history holds no finite loss to plot.")
    least = history[finite].min()
    excess = np.where(finite, history - least, np.nan)[: np.flatnonzero(finite)[-1] + 1]
    note = "" if getattr(fit, "converged", True) else ", not converged"
    ax = draw.axes(ax)
    marker = "." if len(excess) <= 100 else ""
    ax.plot(excess, marker=marker, label=f"{label or 'least loss'}: {least:.7g}{note}")
    linear = 10 ** np.floor(np.log10(1e-3 * min(np.nanmax(excess) or 1, 1)))
    ax.set_yscale("symlog", linthresh=linear)
    ax.xaxis.set_major_locator(draw.matplotlib("ticker").MaxNLocator(integer=True))
    return draw.finish(ax, "iteration", "loss above its least")


def consistency(
    study: Study, *, statistic: str | None = None, times: Numbers = None, ax: "Axes | None" = None
) -> "Axes":
    """A Monte Carlo study's mean NEES and NIS, each with the band of a consistent filter.

    A curve above its band marks a filter that is too sure of itself, and one below a filter that
    is too cautious. `statistic` is `"nees"` or `"nis"` to draw only that one.
    """
    if statistic not in (None, "nees", "nis"):
        raise ValueError(f'statistic must be "nees", "nis" or None, not {statistic!r}.')
    kinds = [statistic] if statistic else ["nees", "nis"]
    curves = {kind: draw.field(study, kind, 1, "the result of monte_carlo") for kind in kinds}
    time, ax = time_axis(times, len(curves[kinds[0]])), draw.axes(ax)
    time.apply(ax)
    for kind, values in curves.items():
        low, high = np.broadcast_to(getattr(study, f"{kind}_band"), (len(values), 2)).T
        line = draw.curve(ax, time.x, values, linewidth=1.2, label=kind.upper())
        colour, label = line.get_color(), f"{kind.upper()} if consistent"
        ax.fill_between(time.x, low, high, label=label, color=colour, alpha=0.22, lw=0)
        if np.any(values > 20 * high):
            ax.set_yscale("log")
    return draw.finish(ax, time.label, "mean " + " and ".join(map(str.upper, kinds)))


def errors(
    study: Study | Comparison,
    *,
    state: _Channels = None,
    times: Numbers = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The RMS error at each step in its confidence band, with a dashed line for what is claimed.

    `study` is from `monte_carlo`, or from `compare` for a curve for each design. `state` picks one
    state or a list of them, and by default all. Their squared errors are averaged, and so are the
    ends of their intervals, which errs on the wide side.
    """
    ax, source = draw.axes(ax), "the result of monte_carlo or compare"
    for name, each in getattr(study, "studies", {label or "error": study}).items():
        mse = draw.field(each, "mse", 2, source)
        picks, time = draw.chosen("state", state, mse.shape[1]), time_axis(times, len(mse))
        squares = np.dstack([mse, each.variance, each.mse_band])[:, picks]
        rms, claimed, low, high = np.sqrt(np.where(np.isinf(squares), np.nan, squares).mean(1)).T
        time.apply(ax)
        colour = draw.curve(ax, time.x, rms, linewidth=1.4, label=str(name)).get_color()
        ax.fill_between(time.x, low, high, color=colour, alpha=0.22, lw=0)
        ax.plot(time.x, claimed, "--", color=colour, linewidth=1)
    ax.plot([], [], "--", color="0.4", linewidth=1, label="claimed")
    if 0 < 10 * ax.dataLim.y0 < ax.dataLim.y1:
        ax.set_yscale("log")
    return draw.finish(ax, time.label, "RMS error" + f" of x{picks[0]}" * (len(picks) == 1))


def bode(
    system: object,
    frequencies: Numbers = None,
    *,
    input: _Channels = None,
    output: _Channels = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    phase_ax: "Axes | None" = None,
) -> "Axes":
    """Gain and phase against frequency, with a curve from each input to each output.

    - `system`: a `StateSpace`, a `Rational`, a system of python-control or `scipy.signal`, a
      design with an `observer`, or a function of an array of s. One with a sample time `dt` is
      evaluated at `z = exp(jω dt)`. A `Model` or `ContinuousModel` is drawn from u to y, or from
      its process noise if it has no u.
    - `frequencies`: in radians per unit of time. The default spans the response's bends.
    - `ax`, `phase_ax`: with neither, a new figure has a panel for each. The gain's Axes are
      returned, and passing them back overlays both panels. On other Axes, the phase is drawn
      only if `phase_ax` is given.
    """
    system = frequency.evaluable(system)
    if frequencies is None:
        frequencies = frequency.default_frequencies(system, ax)
    omega = on_host("frequencies", frequencies)
    if omega.ndim != 1:
        raise shape_error("frequencies", omega.shape, "(points,)")
    if not np.all(np.isfinite(omega) & (omega > 0)):
        raise ValueError("frequencies must be positive and finite, as their axis is logarithmic.")
    values = frequency.response(system, omega)
    outputs = draw.chosen("output", output, values.shape[1])
    inputs = draw.chosen("input", input, values.shape[2])
    ax, phase_ax = frequency.bode_axes(ax, phase_ax)
    for i, j in ((i, j) for i in outputs for j in inputs if values[:, i, j].any()):
        path = f"in {j} → out {i}" if len(outputs) * len(inputs) > 1 else None
        gain, phase = frequency.gain_and_phase(values[:, i, j])
        (line,) = ax.semilogx(omega, gain, label=", ".join(filter(None, (label, path))))
        if phase_ax is not None:
            phase_ax.semilogx(omega, phase, color=line.get_color())
    xlabel = f"frequency (rad/{'sample' if frequency.sample_time(system) == 1 else 's'})"
    if phase_ax is not None:
        draw.finish(phase_ax, xlabel, "phase (degrees)")
    stacked = phase_ax in ax.get_shared_x_axes().get_siblings(ax)
    return draw.finish(ax, "" if stacked else xlabel, "gain (dB)")
