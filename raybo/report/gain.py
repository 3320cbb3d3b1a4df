"""What more budget is expected to gain."""

import math

import numpy as np

from raybo.report import drawing
from raybo.report.drawing import Chart, axis, hover, line
from raybo.report.facts import Facts, Inapplicable
from raybo.report.words import count, number

_FEWEST, _MOST = 5, 50
"""Simulated trials."""


def whole_cost(facts: Facts) -> float | None:
    """Of one configuration, run to the end at the real task in every environment, if known."""
    problem = facts.problem
    spans = [span for span in facts.jobs.spans if span.outcome == "finished" and span.told]
    spans = [span for span in spans if problem.is_true(facts.records[span.trial].values)]
    if not (cost := sum(span.cost for span in spans)):
        return None
    steps = sum(span.step - span.start for span in spans)
    return cost / steps * problem.steps * problem.environment.size


def gain(facts: Facts) -> Chart:
    insight, problem = facts.model(), facts.problem
    if problem.contexts:
        raise Inapplicable("Each context has its own best, so there is no one gain to estimate.")
    if problem.environment.size == math.inf:
        raise Inapplicable("An average over a continuum is never measured whole, as this assumes.")
    if insight.pick is None:
        raise Inapplicable("Nothing feasible is known, so there is nothing to improve on.")
    whole = whole_cost(facts)
    so_far = facts.spent / whole if whole else len(facts.records) / problem.environment.size
    trials = int(np.clip(round(so_far), _FEWEST, _MOST))
    gains = insight.gain(facts.records[facts.best.trial_id] if facts.best else None, trials)
    mean, (low, high) = gains.mean(0), np.quantile(gains, [0.1, 0.9], axis=0)
    noun = (
        "trial"
        if problem.steps == 1 and not (problem.real or problem.environment)
        else "whole trial"
    )
    priced = whole and facts.unit != "trials"
    x = (np.arange(trials + 1) * (whole if whole and priced else 1)).tolist()
    labels = hover(
        [
            f"after {count(more, noun)}",
            f"expected gain {number(b, 2)}",
            f"80%: {number(a, 2)} to {number(c, 2)}",
        ]
        for more, (a, b, c) in enumerate(zip(low, mean, high, strict=True))
    )
    figure = drawing.figure(
        [
            drawing.ribbon(x, low, high, "80% of simulations"),
            line(x, mean, drawing.BLUE, "expected gain") | labels,
        ],
        xaxis=axis(f"more {facts.unit if priced else noun + 's'}"),
        yaxis=axis("gain in the value", rangemode="tozero"),
    )
    more = f"{number(x[-1], 3)} more {facts.unit}" if priced else f"{trials} more {noun}s"
    verb = "raise" if problem.mode == "max" else "lower"
    finding = (
        f"{more} are expected to {verb} the value by about {number(max(mean[-1], 0), 2)} "
        f"(80% range: {number(low[-1], 2)} to {number(high[-1], 2)})."
    )
    start = "the best trial" if facts.best else "the model's pick"
    guide = [
        f"The study was played on in {len(gains)} functions drawn from the model, choosing each "
        f"{noun} by expected improvement. The gain is over {start}, without noise.",
        "Take it as an order of magnitude. It assumes that the model is right and the ranges "
        "stay, and it knows of no floor or ceiling to the value.",
    ]
    if noun != "trial":
        guide.append("It gives no credit for pausing trials or running cheaper ones.")
    return Chart(figure, finding, guide)
