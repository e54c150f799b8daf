"""What the ranks compare before any work."""

import pytest

from cmm_dist.distributed.agreement import plugin_code, require_agreement
from cmm_dist.errors import UserError


def test_a_key_that_only_one_side_has_is_a_difference_even_if_it_is_null():
    claims = [{"lr": 1, "first": None}, {"lr": 1, "first": None}, {"lr": 1, "last": 2}]

    with pytest.raises(UserError, match="a: on c, first is absent, not None, last is 2, not abs"):
        require_agreement("abc", claims)


def test_plugins_are_compared_by_their_code_wherever_they_lie(tmp_path):
    for folder, code in {"a": "x = 1", "b": "x = 1", "c": "x = 2"}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mine.py").write_text(code)

    def code_in(folders):
        return plugin_code(f"{tmp_path}/{folder}/mine.py" for folder in folders)

    assert code_in("a") == code_in("b") != code_in("c")
    assert code_in("ab") != code_in("cb")
