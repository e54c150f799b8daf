from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cmm_dist.config.loader import config_from
from cmm_dist.config.slots import lay_out
from cmm_dist.errors import UserError


def layout_of(total, ranks, group=None, micro=None):
    keys = ("train.batch_size", "loss.repulsion_group", "train.micro_batch_size")
    values = dict(zip(keys, (total, group, micro), strict=True))
    return lay_out(config_from(values | {"loss.terms.rep_z": 0.004}), ranks)


def test_250_slots_on_8_ranks_are_dealt_unevenly():
    assert [len(share) for share in layout_of(250, 8).shares] == [32, 32] + [31] * 6


def test_whole_groups_are_dealt_when_that_spares_the_gather_at_little_cost():
    assert not layout_of(250, 8, group=5).gathers
    assert layout_of(250, 8, group=25).gathers


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.integers(2, 60),
    st.integers(1, 7),
    st.none() | st.integers(2, 9),
    st.none() | st.integers(1, 20),
)
def test_each_slot_is_in_one_micro_batch_with_all_that_it_repels(total, ranks, group, micro):
    try:
        layout = layout_of(total, ranks, group, micro)
    except UserError:
        assume(False)
    pieces = [piece for rank in range(ranks) for piece in layout.pieces(rank)]

    assert [slot for piece in pieces for slot in piece] == list(range(total))
    assert all(layout.pieces(rank)[0] for rank in range(ranks))
    assert max(map(len, pieces)) == layout.largest_piece <= (micro or total)
    if layout.gathers:
        assert layout.micro_batches == 1
    else:
        assert all(piece.start % (group or total) == 0 for piece in pieces if piece)
