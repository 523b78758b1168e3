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
    "structure.pattern": ("Structure",),
    "plant.solver": ("ensure_solver",),
    "study": ("Study",),
    "regulation": ("select_regulatory",),
    "validation.run": ("validate",),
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
