"""A small plant and its study file, for tests of files and commands."""

CODE = """
import pyomo.environ as pyo

def build(price=1):
    print("building")
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=0)
    m.d = pyo.Var(initialize=1)
    m.d.fix()
    m.y = pyo.Var([1, 2, 3], initialize=0)
    m.first = pyo.Constraint(expr=m.y[1] == 0.1 * (m.u - m.d))
    m.second = pyo.Constraint(expr=m.y[2] == 20 * m.u)
    m.third = pyo.Constraint(expr=m.y[3] == 10 * m.u - 5 * m.d)
    m.J = pyo.Expression(expr=price * (m.u - m.d) ** 2)
    return m
"""

STUDY = """
version = 1
flowsheet = "plant.py:build"
cost = "J"

[inputs]
u = "u"

[disturbances]
d = { magnitude = 0.5 }

[measurements]
y1 = { variable = "y[1]", noise = 1 }
y2 = { variable = "y[2]", noise = "10%" }
y3 = { variable = "y[3]", noise = 1 }
"""


def write_study(folder, study=STUDY, code=None):
    (folder / "plant.py").write_text(code or CODE, encoding="utf-8")
    (folder / "study.toml").write_text(study, encoding="utf-8")
    return folder / "study.toml"
