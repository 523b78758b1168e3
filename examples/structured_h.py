"""Let each loop of a column use only the trays on its own side of the feed."""

import idaes_soc as soc

local = soc.load_study("column-a").linearize()

# The sections come from the unit graph. Subset and weights are chosen together.
for structure in ("disjoint", "triangular"):
    soc.select(local, n=4, structure=structure).report()

# Any pattern of your own: the measurements that each controlled variable may use.
soc.combine(local, structure=soc.Structure([["T28..32"], ["T10..14"]])).report()
