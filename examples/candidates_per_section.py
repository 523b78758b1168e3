"""See what each section could measure, and take a set number of sensors from each."""

import idaes_soc as soc

local = soc.load_study("evaporator").linearize()
local.report()

sections = soc.find_sections(local)
for section in sections:
    print(f"Section {section.name} moves {section.inputs} and measures {section.measurements}")

two_each = [soc.Quota(section=section.name, exactly=2) for section in sections]
soc.select(local, n=4, top=3, quotas=two_each).report()
