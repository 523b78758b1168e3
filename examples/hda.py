"""A plantwide study of the HDA process with distillation, as the IDAES examples build it.

Needs `python -m pip install idaes-examples`. The same study from the command line:

    idaes-soc run examples/hda.toml -o hda-report
"""

import json
from importlib.resources import files
from pathlib import Path

import idaes_soc as soc

NOTEBOOK = "notebooks/docs/flowsheets/hda_flowsheet_with_distillation_test.ipynb"


def build():
    """The model that the notebook's own cells leave behind."""
    notebook = json.loads((files("idaes_examples") / NOTEBOOK).read_text(encoding="utf-8"))
    namespace = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    return namespace["m"]


if __name__ == "__main__":
    result = soc.run(Path(__file__).with_suffix(".toml"))
    result.report()
    print("Wrote", result.save("hda-report"))
