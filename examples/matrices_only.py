"""Gains from another simulator: no flowsheet, and no IDAES import."""

import idaes_soc as soc

local = soc.LocalModel(
    Gy=[[11, 10], [10, 9], [1, 0], [0, 1]],
    Gyd=[[10], [10], [0], [0]],
    Juu=[[244, 222], [222, 202]],
    Jud=[[198], [180]],
    Wd=1,
    Wn=0.01,
)
local.save("gains.xlsx")  # shows the layout that a workbook needs

losses = soc.sweep(soc.load("gains.xlsx"))
losses.report()
losses.smallest(acceptable_loss=0.01).report()
