"""The states as boxes, and the rules as arrows between them."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from headcount.model import Model
from headcount.report.style import BLUE, GREY, printable

MOST_STATES, LETTERS_ACROSS, LONGEST_NAME = 40, 42, 18
INCHES_A_ROW, MARGIN = 0.62, 0.5
Link = tuple[str, str, bool]


def _links(model: Model) -> list[Link]:
    """Each source and target, and whether the arrow makes new agents."""
    moves = [(rule.source, rule.target, False) for rule in model.transitions]
    return list(dict.fromkeys([*moves, *((rule.source, rule.target, True) for rule in model.offspring)]))


def _layers(model: Model) -> list[list[str]]:
    """By the fewest moves that reach each state from an earlier one."""
    depth: dict[str, int] = {}
    links = sorted(_links(model), key=lambda link: (link[2], model.states.index(link[1])))
    for root in model.states:
        queue = [] if root in depth else [root]
        depth.setdefault(root, 0)
        for here in queue:  # it grows as states are reached
            for source, target, _ in links:
                if source == here and target not in depth:
                    depth[target] = depth[here] + 1
                    queue.append(target)
    return [[state for state in depth if depth[state] == layer] for layer in range(max(depth.values()) + 1)]


def _fits_across(layers: list[list[str]]) -> bool:
    return len(layers) * (max(len(_name(state)) for layer in layers for state in layer) + 7) <= LETTERS_ACROSS


def _name(state: str) -> str:
    return printable(state if len(state) <= LONGEST_NAME else f"{state[: LONGEST_NAME - 1]}\u2026")


def diagram_height(model: Model) -> float:
    layers = _layers(model)
    return MARGIN + INCHES_A_ROW * (max(map(len, layers)) if _fits_across(layers) else len(layers))


def diagram(ax: Axes, model: Model) -> Axes:
    """From left to right, or downwards where that would be too wide. A dashed arrow makes new agents."""
    layers, links = _layers(model), _links(model)
    places, depth, widest = {}, {}, max(map(len, layers))
    for number, layer in enumerate(layers):
        for position, state in enumerate(layer):
            along, aside = (number + 0.5) / len(layers), 0.5 + (position - (len(layer) - 1) / 2) / widest
            places[state] = (along, 1 - aside) if _fits_across(layers) else (aside, 1 - along)
            depth[state] = number
    box = {"boxstyle": "round,pad=0.5", "facecolor": "#e3f0f8", "edgecolor": BLUE}
    size = 12 if widest <= 4 else 8
    labels = {
        state: ax.text(*place, _name(state), ha="center", va="center", bbox=box, size=size, zorder=2)
        for state, place in places.items()
    }
    for source, target, makes in links:
        style = {"color": GREY if makes else "black", "linestyle": "--" if makes else "-"}
        if source == target:
            ax.annotate("\u21ba", places[source], (2, 17), textcoords="offset points", ha="center", color=GREY, size=14)
            continue
        shared = sum({one, other} == {source, target} for one, other, _ in links) > 1
        bend = 0.45 * makes or (0.3 if shared or depth[target] != depth[source] + 1 else 0)
        gap = abs(depth[target] - depth[source])
        if gap > 1 and places[source][0] == places[target][0]:  # it must clear the boxes between
            bend = 3 / gap
        arrow = FancyArrowPatch(
            places[source], places[target], arrowstyle="-|>", mutation_scale=13, connectionstyle=f"arc3,rad={-bend}",
            patchA=labels[source].get_bbox_patch(), patchB=labels[target].get_bbox_patch(), zorder=3, clip_on=False,
        )  # fmt: skip
        ax.add_patch(arrow).set(**style)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    if ax.get_subplotspec() is None:  # it has the figure to itself, and no labels to leave room for
        ax.set_position((0.02, 0.04, 0.96, 0.92))
    return ax
