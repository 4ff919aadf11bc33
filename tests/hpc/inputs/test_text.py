"""Encodings, and characters that nobody sees."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpc
from hpc import InputError
from hpc.inputs.text import read_text

CASE = 'model = "reaction-diffusion"\n# a\u00a0note\n[species.u]\ninitial = 1\nreaction = "1 - u"\n'
INVISIBLE = {
    "\u00a0": r"non-breaking space \(U\+00A0\)",
    "\u202f": "narrow non-breaking space",
    "\u200b": "zero width space",
    "\u00ad": "soft hyphen",
    "\u2028": "line separator",
    "\ufe0f": "variation selector",
}


@given(
    text=st.text(st.characters(exclude_characters="\0\r\x1a\ufeff", codec="utf-8"), max_size=6)
    | st.sampled_from(["~{ab~}", "+AGE-", "é"]),
    saved=st.sampled_from(
        [("", "utf-8"), *(("\ufeff", f"utf-{n}") for n in ("8", "16le", "16be"))]
    ),
)
def test_unicode_is_never_misread_however_short(text, saved):
    Path("a.txt").write_bytes((saved[0] + text).encode(saved[1]))
    assert read_text(Path("a.txt"), 100) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_other_wide_text_is_refused_with_the_cause(encoding):
    Path("case.toml").write_bytes(CASE.encode(encoding))
    with pytest.raises(InputError, match="UTF-32 or in UTF-16 with no byte-order mark"):
        hpc.load_case("case.toml")


@pytest.mark.parametrize(("name", "encoding"), [("луг", "cp1251"), ("prés", "cp1252")])
def test_a_name_in_a_code_page_is_not_guessed(name, encoding):
    Path(f"{name}.npz").touch()
    text = f'model = "herd"  # {name}.npz\n[initial]\nfile = "{name}.npz"\n'
    Path("case.toml").write_bytes(text.encode(encoding))
    with pytest.raises(InputError, match=r"line 3: .*npz.* Save it as UTF-8"):
        hpc.load_case("case.toml")


def test_a_code_page_matters_only_in_the_cells_that_are_read():
    Path("t.csv").write_bytes("Höhe;x (µm);y\nNoël;1,5;2\nb;3;–5\n".encode("cp1252"))
    table = hpc.read_table(Path("t.csv"), ("x", "y"))
    assert table.numbers("x").tolist() == [1.5, 3]
    with pytest.raises(InputError, match=r"line 3: y = .* Save it as UTF-8"):
        table.numbers("y")


@pytest.mark.parametrize("odd", INVISIBLE)
@pytest.mark.parametrize(
    ("plain", "typed", "line"),
    [
        ("model =", "model{}=", 1),
        ("[species.u]", "{}[species.u]", 3),
        ("[species.u]", '[species."u{}"]', 3),
        ("initial = 1", "initial = 1{}", 4),
        ("1 - u", "1 -{}u", 5),
        ('"1 - u"', '"""1\n-{}u"""', 6),
        ('u"\n', 'u"\n{}', 6),
    ],
)
def test_an_invisible_character_in_a_case_is_named_with_its_line(odd, plain, typed, line):
    Path("case.toml").write_text(CASE.replace(plain, typed.format(odd)), "utf-8")
    with pytest.raises(InputError, match=rf"line {line}\b.*{INVISIBLE[odd]}"):
        hpc.load_case("case.toml")


@pytest.mark.parametrize("odd", INVISIBLE)
@pytest.mark.parametrize(
    "typed", ["time.end{}=1", "time.end=1{}", "species.u.reaction=1{}- u", "domain.size=[1,{}2]"]
)
def test_an_invisible_character_in_an_override_is_named(odd, typed):
    Path("case.toml").write_text(CASE, "utf-8")
    with pytest.raises(InputError, match=rf"{typed[:8]}.*\\u{ord(odd):04x}.*{INVISIBLE[odd]}"):
        hpc.load_case("case.toml", [typed.format(odd)])


def test_a_comment_and_the_name_of_a_file_may_have_any_character():
    (start := Path("at 9\u202fAM.npz").absolute()).touch()
    text = f'model = "herd"  # a\u00a0note\ninitial.file = "{start.name}"'
    Path("case.toml").write_text(text, "utf-8")
    assert hpc.load_case("case.toml").initial.file == start
    assert hpc.load_case("herd-2d", [f"initial.file={start.name}"]).initial.file == start
