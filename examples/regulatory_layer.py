"""Which loops to close first, so that a column's composition profile does not drift."""

import idaes_soc as soc

study = soc.load_study("column-a-regulatory")
layers = soc.regulatory_layers(study, n=3, acceptable_drift=0.15)
layers.report()

layer = layers.smallest()
soc.pair(layer).report()

dynamics = soc.linearize_dynamics(study)
responses = {f"gain {k}": soc.drift_response(layer, dynamics, gain=k) for k in (0, 0.1, 1)}
soc.plot_drift(responses | {"perfect": soc.drift_response(layer, dynamics)}).savefig("drift.png")
