"""Mazes as people save them are read cell for cell, and answered in their own characters."""

import json

import numpy as np
import pytest
from PIL import Image

from cmm_dist.data.readers.sources import open_puzzles
from cmm_dist.errors import UserError
from tests.data.samples import read
from tests.data.test_reader import SAVES
from tests.data.test_structured import write, xlsx

ANSWER = """\
#########
#Soo#ooo#
# #o#o#o#
# #ooo#G#
#########"""
MAZE = ANSWER.replace("o", " ")


def swapped(old, new):
    return lambda text: text.translate(str.maketrans(old, new))


def apart(between, old="", new=""):
    return lambda text: "\n".join(map(between.join, swapped(old, new)(text).split("\n")))


FORMS = {
    "wide": str,
    "tall": lambda text: "\n".join(map("".join, zip(*text.split("\n"), strict=True))),
    "a to b": swapped("SG", "AB"),
    "stars": swapped("#G", "*E"),
    "blocks": swapped("# ", "█."),
    "x": swapped("#", "X"),
    "letters": swapped("# ", "WO"),
    "pac-man": swapped("#SG", "%P."),
    "ones": swapped("# ", "10"),
    "zeros": apart(",", "# ", "01"),
    "spaced": apart(" ", " ", "."),
    "spaced with spaces": apart(" "),
    "tabs": apart("\t", " ", "."),
}


def answered(path, **options):
    found = read(path, labelled=True, **options)
    return [found.task.express(*pair) for pair in zip(found.inputs, found.labels, strict=True)]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "maze.txt"


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_answer_is_written_into_the_drawing(file, form):
    for save in (SAVES["utf-8"], SAVES["windows"], SAVES["gzip"]):
        assert answered(write(file, form(MAZE) + "\n", save)) == [form(ANSWER)]


@pytest.mark.parametrize(
    "content",
    [
        f"Maze 1\n{MAZE}\n\n# the second\n{MAZE}\n",
        f"5 9\n{MAZE}\n=========\n{MAZE}",
        f"```\n{MAZE}\n\n{MAZE}\n```".replace("\n", "  \n    "),
        f"{MAZE}\n\n{ANSWER}\n\n{ANSWER}",
    ],
    ids=["titles", "rules", "indented", "answers"],
)
def test_a_file_may_hold_several(file, content):
    assert answered(write(file, content)) == [ANSWER] * 2


def test_a_spreadsheet_may_leave_open_cells_empty(file):
    content = xlsx([[cell.strip() or None for cell in row] for row in MAZE.split("\n")])
    assert answered(write(file, content)) == [apart(",")(ANSWER).replace(" ", "")]


def test_mazes_of_differing_sizes_share_a_canvas_and_keep_their_shapes(file):
    assert answered(write(file, f"A #\n# B\n\n{MAZE}")) == ["Ao#\n#oB", ANSWER]


def test_open_columns_at_the_edge_of_a_maze_with_no_border_are_cells(file):
    assert answered(write(file, " S#  \n ##G \n     ")) == ["oS#  \no##G \noooo "]


POSTS = """\
o---o---o---o---o
| *   *   * |   |
o * o---o * o   o
| * | G   G |   |
o * o   o   o   o
| * | G   G |   |
o * o---o---o   o
| S |           |
o---o---o---o---o""".replace("*   *   *", "* * * * *")


@pytest.mark.parametrize("post", "o+")
def test_posts_walls_and_rooms_are_a_cell_each_and_the_nearest_goal_counts(file, post):
    answer = POSTS.replace("o", post)
    assert read(write(file, answer.replace("*", " "))).task.size == 9
    assert answered(file) == answered(write(file, answer)) == [answer]


def test_a_maze_with_no_marks_and_no_gaps_needs_its_ends(file):
    with pytest.raises(UserError, match=r"no start and no goal; .* --start X,Y"):
        read(write(file, swapped("*SG", "   ")(POSTS)))


def test_a_drawing_in_json_is_refused(file):
    write(file, json.dumps([{"maze": MAZE.split("\n")}]))
    with pytest.raises(UserError, match=r"line 1: .* 45 cells.*in a text file, a drawing"):
        read(file)
    with pytest.raises(UserError, match="--wall is for a maze that is drawn as text"):
        read(file, hints={"wall": "#"})


GAPS = "#S#######\n#ooo#ooo#\n# #o#o#o#\n# #ooo#o#\n#######G#"


@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("mode", ["1", "P", "RGBA"])
def test_a_picture_is_solved_from_gap_to_gap(tmp_path, scale, mode):
    pixels = np.array([[cell != "#" for cell in row] for row in GAPS.split("\n")])
    picture = Image.fromarray(pixels.repeat(scale, 0).repeat(scale, 1))
    picture.convert(mode).save(tmp_path / "m.png")
    assert answered(tmp_path / "m.png") == [GAPS]


def test_a_picture_may_mark_its_ends_in_green_and_red(tmp_path):
    colours = {"#": (0, 0, 0), " ": (255, 255, 255), "S": (0, 200, 0), "G": (255, 0, 0)}
    pixels = np.array([[colours[cell] for cell in row] for row in MAZE.split("\n")], np.uint8)
    Image.fromarray(pixels).save(tmp_path / "m.png")
    assert answered(tmp_path / "m.png") == [ANSWER]
    pixels[2, 1] = 128
    Image.fromarray(pixels).save(tmp_path / "m.png")
    with pytest.raises(UserError, match="row 3, column 2 is not dark"):
        read(tmp_path / "m.png")


def test_a_movingai_map_takes_its_ends_from_flags_or_from_scenarios(tmp_path):
    terrain = swapped("# ", "@.")
    rows = terrain(swapped("SG", "  ")(MAZE)).replace(".@", ".T", 1)
    write(tmp_path / "a.map", f"type octile\nheight 5\nwidth 9\nmap\n{rows}\n")
    write(tmp_path / "a.scen", "version 1\n0\tmaps/a.map\t9\t5\t1\t1\t7\t3\t12\n")
    expected = [terrain(ANSWER).replace("o@", "oT", 1)]

    assert answered(tmp_path / "a.map", hints={"start": "1,1", "goal": "7,3"}) == expected
    assert answered(tmp_path / "a.scen") == expected
    with pytest.raises(UserError, match=r"no start and no goal; .* --start X,Y"):
        read(tmp_path / "a.map")
    with pytest.raises(UserError, match="the goal 3,7 is outside the maze; X counts columns"):
        read(tmp_path / "a.map", hints={"start": "1,1", "goal": "3,7"})


@pytest.mark.parametrize("side", [9, 16, 25])
def test_a_walled_square_of_ones_and_zeros_is_no_sudoku(file, side):
    rows = ["1" * side, *["1" + "0" * (side - 2) + "1"] * (side - 2), "1" * side]
    rows[0] = rows[-1] = "10".ljust(side, "1")
    assert answered(write(file, "\n".join(rows)))[0].count("o") == side - 2


def test_where_either_digit_could_be_the_wall_the_user_says_which(file):
    write(file, "S0100\n10001\n0110G".replace("1\n0110G", "0\n0111G"))
    with pytest.raises(UserError, match="not clear which are walls"):
        read(file)
    assert answered(file, hints={"wall": "1"}) == ["So100\n1oooo\n0111G"]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (MAZE.replace("S ", "S*"), r"has '#' and '\*', and it is not clear"),
        (MAZE.replace("# #   ", "# #  q"), "has '#' and 'q'"),
        (MAZE.replace("S ", "SS"), "has 2 starts"),
        (MAZE.replace("G", " "), "has no goal"),
        (MAZE.replace("S  ", "S# "), "has no path"),
        (MAZE.replace(" ", ".").replace("S.", "S"), "has rows of 8 and of 9 cells"),
    ],
)
def test_a_bad_maze_is_named_or_skipped_and_counted(file, bad, cause):
    write(file, f"{MAZE}\n\n{bad}\n\n{MAZE}")
    with pytest.raises(UserError, match=f"line 7: the maze {cause}"):
        read(file)
    source = open_puzzles(file, labelled=False, skip_bad=True)
    assert (sum(map(len, source)), source.skipped) == (2, 1)


@pytest.mark.parametrize("side", [129, 512])
def test_a_side_may_be_up_to_512(file, side):
    rows = ["S".ljust(side, "."), *["#" * (side - 1) + "."] * (side - 2), "G".rjust(side, "#")]
    assert answered(write(file, "\n".join(rows)))[0].count("o") == 2 * side - 3
