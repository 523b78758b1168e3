"""What the plots share: colours, figures and plain-text labels."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idaes_soc.local.model import LocalModel
from idaes_soc.local.sections import known_sections

# Okabe and Ito's palette, which people with colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
GREY = "#8A8F98"
RED = "#C1272D"


def colour(number: int) -> str:
    """The colours in turn."""
    return COLOURS[number % len(COLOURS)]


def literal(text: str) -> str:
    """`text` such that matplotlib draws it as typed, not as mathematics."""
    printable = "".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in text)
    return printable.replace("$", r"\$")


def new_axes(width: float = 7.0, height: float = 3.6) -> tuple[Figure, Axes]:
    """A figure that needs no window system and is not registered with pyplot."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return figure, axes


def section_colours(local: LocalModel) -> tuple[dict[str, str], dict[str, str]]:
    """The colour of each section, and of each unit that is in one."""
    sections = known_sections(local)
    of_section = {section.name: colour(k) for k, section in enumerate(sections)}
    return of_section, {unit: of_section[s.name] for s in sections for unit in s.units}
