"""The recommended structure, in plain words and as one table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from idaes_soc._display import Row, cell
from idaes_soc.local.results import Selection
from idaes_soc.local.sections import known_sections

if TYPE_CHECKING:
    from idaes_soc.workflow.result import StudyResult


def _series(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _at(name: str, value: float | None, unit: str) -> str:
    return name if value is None else f"{name} at {cell(value)} {unit}".strip()


def _held_constant(selection: Selection, rows: Sequence[int]) -> str:
    cvs = selection._rows()
    return _series([_at(cvs[k]["formula"], cvs[k]["set_point"], cvs[k]["unit"]) for k in rows])


def _constraints(result: StudyResult) -> str:
    local = result.local
    held = [
        _at(c.name, c.bound, c.unit) + (f" (its {c.side} limit)" if c.side else "")
        for c in local.active_constraints
    ]
    if held:
        rest = "" if local.nu else " They take every input, so nothing is left to choose."
        return f"Control the active constraints first: hold {_series(held)}.{rest}"
    return "" if local.cost is None else "No constraint is active at the optimum."


def _self_optimizing(design: Selection) -> str:
    local = design.local
    if design.n <= 2 * local.nu + 1:
        what = f"hold {_held_constant(design, range(local.nu))}"
        what += " constant" * (design.setpoints is None)
    else:
        what = f"hold {_counted(local.nu, 'combination')} of {design.n} measurements constant"
    loss = ""
    if design.average_loss is not None:
        optimum = "" if local.cost is None else f" from an optimum of {cell(local.cost)}"
        loss = f" By the local model this loses {cell(design.average_loss)} on average{optimum}."
    return f"With the {_counted(local.nu, 'unconstrained input')}, {what}.{loss}"


def _regulatory(result: StudyResult, layer: Selection) -> str:
    loops = len(layer.H) - len(layer.held)
    closed = f"close {_counted(loops, 'fast loop')}"
    closed += f" ({_held_constant(layer, range(loops))})" * bool(loops)
    held = f" and leave {_series(layer.held)} constant" * bool(layer.held)
    return (
        f"To keep the states from drifting, {closed}{held}. The loss in state drift is "
        f"{cell(layer.average_loss)}. {result.regulatory_reason}"
    ).strip()


def summary(result: StudyResult) -> list[str]:
    """What to control and why, a paragraph at a time."""
    texts = [_constraints(result)]
    if result.recommended is not None:
        texts.append(_self_optimizing(result.recommended))
    texts += result.reasons
    if result.regulatory is not None and len(result.regulatory.H):
        texts.append(_regulatory(result, result.regulatory))
    if result.regions is not None and len(result.regions.regions) > 1:
        others = [region.label for region in result.regions.regions[1:]]
        texts.append(
            f"Other limits are active at the optimum at {'; '.join(others[:3])}"
            f"{' and elsewhere' * (len(others) > 3)}. Each such region has its own best design."
        )
    return list(filter(None, texts))


def structure_rows(result: StudyResult) -> list[Row]:
    """Every controlled variable of the recommended structure, with what drives it."""
    local = result.local
    loops = {
        (loop.layer, loop.cv): loop for loop in (result.pairing.loops if result.pairing else ())
    }
    section_of = {name: s.name for s in known_sections(local) for name in (*s.inputs, *s.units)}

    def row(layer: str, cv: str, section: str | None, *cells: object) -> Row:
        loop = loops.get((layer, cv))
        driver = loop.input if loop else None
        home = section_of.get(driver or "") or section_of.get(
            local.variable(driver or "").owner or ""
        )
        return {
            "layer": layer,
            "section": section or (loop.section if loop else None) or home,
            "CV": cv,
            "input": driver,
            **dict(zip(("set_point", "unit", "formula"), cells, strict=True)),
        }

    rows = [
        row("active constraint", c.name, section_of.get(c.owner or ""), c.bound, c.unit, c.name)
        for c in local.active_constraints
    ]
    for layer, design in {
        "self-optimizing": result.recommended,
        "regulatory": result.regulatory,
    }.items():
        for k, cv in enumerate(design._rows() if design else (), start=1):
            name = f"{'r' if layer == 'regulatory' else 'c'}{k}"
            rows.append(
                row(layer, name, cv.get("section"), cv["set_point"], cv["unit"], cv["formula"])
            )
    return rows
