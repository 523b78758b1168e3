"""The two HDA flowsheets, built by running the notebooks of the installed idaes-examples."""

import contextlib
import functools
import io
import json
from importlib.resources import files

import idaes_soc as soc

FLASH = "tut/core/hda_flowsheet_test.ipynb"
DISTILLATION = "flowsheets/hda_flowsheet_with_distillation_test.ipynb"


@functools.cache
def notebook(path):
    """The model at its optimum, after every code cell has run unmodified. Do not change it."""
    soc.ensure_solver()
    text = (files("idaes_examples") / "notebooks" / "docs" / path).read_text(encoding="utf-8")
    namespace = {}
    with contextlib.redirect_stdout(io.StringIO()):
        for cell in json.loads(text)["cells"]:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), namespace)
    return namespace["m"]
