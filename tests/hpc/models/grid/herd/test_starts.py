import numpy as np
import pytest

from hpc import InputError
from tests.runs import state

AT_START = {"time.end": 0, "domain.spacing": 1}
FROM_FILE = AT_START | {"initial.file": "start.npz", "domain.size": [7, 5]}
GOOD = np.arange(35.0).reshape(5, 7) / 35


def test_the_papers_start(simulate):
    prey, predator = state(simulate(AT_START))
    assert prey.tolist() == [1] * 500 + [0] * 500
    assert predator.tolist() == [0] * 490 + [1] * 20 + [0] * 490


@pytest.mark.parametrize("preset", ["invasion", "patch"])
@pytest.mark.parametrize("size", [[1], [6], [7], [4, 4], [5, 2]])
def test_a_coarse_grid_still_has_predators(simulate, preset, size):
    assert (
        simulate(AT_START | {"initial.preset": preset, "domain.size": size}).frame("predator").any()
    )


def test_a_patch_is_a_disc_that_wraps_around_a_torus(simulate):
    keys = AT_START | {"initial": {"preset": "patch", "radius": 0.25}, "domain.size": [300, 200]}
    centred = simulate(keys).frame("predator")
    assert centred.sum() == pytest.approx(np.pi * 50**2, rel=0.01)
    wrapped = simulate(keys | {"initial.center": [0, 0.25], "domain.boundary": "periodic"})
    np.testing.assert_array_equal(wrapped.frame("predator"), np.roll(centred, (-50, 150), (0, 1)))


def test_noise_surrounds_the_equilibrium_and_follows_the_seed(simulate):
    keys = AT_START | {
        "initial": {"preset": "noisy-equilibrium", "noise": 0.1},
        "domain.size": [90, 70],
    }
    first, again, other = (state(simulate(keys | {"seed": seed})) for seed in (1, 1, 2))
    relative = first / np.reshape([0.25, 1.3 * 0.5 * 0.75], (2, 1, 1)) - 1
    assert 0.099 < abs(relative).max() <= 0.1
    assert abs(relative.mean()) < 0.002
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "array",
    [GOOD, np.asfortranarray(GOOD), GOOD.astype(">f4"), GOOD > 0.5, (9 * GOOD).astype("i2")],
)
def test_a_file_is_read_however_numpy_saved_it(simulate, save, array):
    save("start.npz", Prey=array, predator=GOOD, unrelated=[1])
    np.testing.assert_array_equal(state(simulate(FROM_FILE)), [array, GOOD])


def with_value(value):
    array = GOOD.copy()
    array[3, 2] = value
    return array


@pytest.mark.parametrize(
    ("arrays", "problem"),
    [
        ({"pray": GOOD}, "nothing named prey. Did you mean pray"),
        ({"prey": GOOD.T}, r"shape \(7, 5\), where the case needs \(5, 7\)"),
        ({"prey": with_value(np.nan)}, r"nan at index \[3, 2\]"),
        ({"prey": np.asfortranarray(with_value(-1))}, r"-1.0 at index \[3, 2\]"),
        ({"prey": GOOD.astype(complex)}, "complex128"),
        ({"prey": GOOD.astype(object)}, "object"),
    ],
)
def test_a_wrong_array_is_refused(simulate, tmp_path, arrays, problem):
    np.savez("start.npz", predator=GOOD, **arrays)
    with pytest.raises(InputError, match=problem):
        simulate(FROM_FILE)
    assert [path.name for path in tmp_path.iterdir()] == ["start.npz"]


def test_a_missing_or_damaged_file_is_refused(simulate, tmp_path):
    with pytest.raises(InputError, match=r"start\.npz: No such file"):
        simulate(FROM_FILE)
    np.savez("start.npz", prey=GOOD, predator=GOOD)
    whole = (tmp_path / "start.npz").read_bytes()
    for damaged in (b"", whole[:-40], whole.replace(GOOD[2].tobytes(), GOOD[3].tobytes(), 1)):
        (tmp_path / "start.npz").write_bytes(damaged)
        with pytest.raises(InputError, match=r"not a whole \.npz"):
            simulate(FROM_FILE)
