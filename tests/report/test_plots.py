import itertools

import pytest

import idaes_soc as soc
from tests import cases, hda

pytestmark = pytest.mark.component


def test_loss_curve_holds_the_sweep(published_evaporator):
    figure = soc.plot_losses(soc.sweep(published_evaporator, "2..4"))
    x, y = figure.axes[0].lines[0].get_data()
    assert list(x) == [2, 3, 4]
    assert y == pytest.approx([56.0260, 11.7014, 9.4807], abs=1e-4)


def test_shares_add_up(toy):
    bars = soc.plot_loss_shares(soc.combine(toy)).axes[0].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(100)


def test_profile_marks_the_chosen_trays(column_a):
    axes = soc.plot_profile(soc.combine(column_a, ["T12", "T30"])).axes[0]
    assert [(text.get_text(), text.xy[0]) for text in axes.texts] == [("T12", 12), ("T30", 30)]
    assert len(axes.collections[0].get_offsets()) == 41


@pytest.mark.parametrize("name", ["evaporator", "column-a", "kaibel", "hda"])
def test_boxes_of_the_flowsheet_do_not_overlap(name):
    local = hda.distillation() if name == "hda" else cases.bundled(name)
    design = soc.select(local, 2 * local.nu, time_limit=1)[0]
    figure = soc.plot_flowsheet(local, design, {local.inputs[0]: "c1"})
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    assert sum("→ c1" in text.get_text() for text in texts) == 1
    boxes = [text.get_bbox_patch().get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_broken_limit_is_not_drawn_as_a_loss(evaporator):
    validation = soc.validate(soc.load_study("evaporator"), soc.select(evaporator, 3))
    axes = soc.plot_validation(validation).axes[0]
    assert len(axes.lines[1].get_xdata()) == 5
    assert "breaks a limit (P2)" in axes.get_title()


def test_nothing_to_draw_is_an_error(toy):
    with pytest.raises(soc.InputError, match="no unit graph"):
        soc.plot_flowsheet(toy)
    with pytest.raises(soc.InputError, match="no temperatures"):
        soc.plot_profile(soc.combine(toy))
