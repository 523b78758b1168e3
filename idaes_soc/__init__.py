"""Self-optimizing control for IDAES flowsheets: what should this plant control?

Names load on first use, so work on matrices alone never imports Pyomo or IDAES.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": (
        "SocError", "InputError", "UnknownNameError", "InfeasibleError", "FileError",
        "ModelError", "SolveError", "SocWarning",
    ),
    "local.model": ("LocalModel",),
    "local.records": (
        "Variable", "Limit", "ActiveConstraint", "Outputs", "OpenLoop", "Stream", "UnitGraph",
    ),
    "local.loss": ("average_loss", "worst_case_loss", "loss_shares"),
    "local.null_space": ("null_space", "extended_null_space"),
    "local.results": ("Selection", "Ranking", "evaluate"),
    "local.sections": ("Section", "find_sections"),
    "formats.matrices": ("load",),
    "formats.study_file": ("load_study",),
    "design": ("select", "combine", "sweep"),
    "selection.restrictions": ("Quota",),
    "selection.sweep": ("Sweep",),
    "structure.pattern": ("Structure",),
    "plant.solver": ("ensure_solver",),
    "plant.apply": ("apply",),
    "study": ("Study",),
    "regulation": (
        "select_regulatory", "regulatory_layers", "drift_model", "linearize_dynamics",
        "drift_response",
    ),
    "regulatory.pairing": ("pair",),
    "validation.run": ("validate",),
    "validation.regions": ("regions",),
    "workflow.run": ("run",),
    "workflow.result": ("StudyResult",),
    "report.flowsheet_plots": ("plot_flowsheet", "plot_profile"),
    "report.loss_plots": ("plot_losses", "plot_loss_shares", "plot_drift", "plot_validation"),
}  # fmt: skip
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
